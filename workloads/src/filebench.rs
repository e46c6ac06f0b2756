//! Filebench's six personalities, scaled down and with every read checked. Instances share the
//! folders, the log and any files that are only read; a file that changes belongs to one of them.

mod original;
mod personality;
mod worker;

use std::fs;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::race::{self, Lane, instances_in_words};
use crate::report::figures::{Base, Figures, JUICEFS, Limit};
use crate::session::Session;
use crate::setup::Setup;
use crate::{Result, fleet};
use personality::PERSONALITIES;
use worker::{Changes, Model};

const WITH_TARGETS: [&str; 4] = ["fileserver", "varmail", "webproxy", "webserver"];

#[derive(Serialize, Deserialize)]
pub struct Job {
    /// A host file that holds the [`Model`].
    model: PathBuf,
    step: Step,
}

#[derive(Serialize, Deserialize)]
enum Step {
    Populate,
    Work(Lane),
    Audit,
}

pub fn run(setup: &Setup, figures: &mut Figures) -> Result<()> {
    let files = setup.sized([20, 500, 10_000]);
    let duration = setup.duration([50, 500, 5000]);
    let counts = setup.instances([&[2], &[1, 4, 8], &[1, 2, 4, 8]]);
    let name_of = |name, instances| format!("{name}, {}", instances_in_words(instances));
    figures.notes.push(format!("filebench: sets of {files} files, {duration:?} a row."));
    for name in WITH_TARGETS {
        for &instances in &counts {
            figures.aim(&name_of(name, instances), Limit::AtLeast(2.0), Base::System(JUICEFS));
        }
    }
    setup.in_turn(|system| {
        for (index, personality) in PERSONALITIES.iter().enumerate() {
            let most = counts.iter().copied().max().unwrap_or(1);
            let mut model = Model::new(index, system.folder.join(personality.name), files, most);
            let path = system.testbed.disk.join("model.json");
            let save = |model: &Model| Result::Ok(fs::write(&path, serde_json::to_vec(model)?)?);
            let job = |step| crate::Job::Filebench(Job { model: path.clone(), step });
            save(&model)?;
            system.ask::<()>(&format!("{}: loading", personality.name), &job(Step::Populate))?;
            for &instances in &counts {
                let name = name_of(personality.name, instances);
                let work = |lane| job(Step::Work(lane));
                let outcome = race::run::<Changes>(system, &name, instances, duration, work)?;
                let rate = outcome.iterations as f64 / outcome.seconds;
                figures.record(&name, "iterations/s", system.name, rate);
                outcome.tallies.into_iter().for_each(|changes| model.apply(changes));
                save(&model)?;
            }
            system.ask::<()>(&format!("{}: check", personality.name), &job(Step::Audit))?;
        }
        Ok(())
    })?;
    original::run(setup, figures, files, duration)
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mut session = Session::open()?;
        let mut model: Model = serde_json::from_slice(&fs::read(&self.model)?)?;
        match &self.step {
            Step::Populate => fleet::send(&session.transact(|| model.populate())?),
            Step::Work(lane) => model.work(&mut session, lane),
            Step::Audit => fleet::send(&session.transact(|| model.audit())?),
        }
    }
}
