//! Finds an object's `syscall` instructions and chooses the edit that catches each.
//!
//! In order of preference: move the instructions before it and leave it in place; move it too,
//! with its neighbours; replace it with a short jump to nearby padding; replace it with a trap.
//! Control must be able to enter the bytes that an edit replaces only at the first.

use core::ops::Range;

use super::decode::Kind;
use super::edit::{Edit, JUMP_BYTES};
use super::numbers;
use super::references::References;
use super::survey::{Step, Survey, find_syscall_bytes};
use crate::patch::functions::{Function, Functions};
use crate::patch::image::Image;
use crate::patch::pages::List;

#[cfg(test)]
mod tests;

/// Further than a short jump can reach, counting the bytes that an edit covers.
const NEIGHBOURHOOD_BYTES: usize = 160;

/// `mov rax, 15`. The unwind entry of a signal restorer starts in the middle of an instruction.
const SIGRETURN: [u8; 7] = [0x48, 0xc7, 0xc0, 15, 0, 0, 0];

/// glibc's `__syscall_cancel_arch` up to its `syscall`: a test of the thread's cancellation flag,
/// the four-byte distance of the branch that follows, and the shuffling of the arguments.
const BRIDGE_TEST: [u8; 5] = [0xf6, 0x07, 0x08, 0x0f, 0x85];
const BRIDGE_SHUFFLE: [u8; 33] = [
    0x49, 0x89, 0xfb, 0x48, 0x89, 0xf0, 0x48, 0x89, 0xd7, 0x48, 0x89, 0xce, 0x4c, 0x89, 0xc2, 0x4d,
    0x89, 0xca, 0x4c, 0x8b, 0x44, 0x24, 0x08, 0x4c, 0x8b, 0x4c, 0x24, 0x10, 0x4c, 0x89, 0x5c, 0x24,
    0x08,
];

/// The address of a system call that cannot be caught.
#[derive(Debug, PartialEq, Eq)]
pub struct Unpatchable(pub usize);

/// Whether the object may have a site. If not, there is nothing to plan.
pub fn has_candidates(image: &Image) -> bool {
    image.code().any(|segment| find_syscall_bytes(segment.bytes).is_some())
}

/// Plans edits for every site that may make a routed call, and for every call of `watched`.
pub fn plan(
    image: &Image,
    is_routed: fn(u32) -> bool,
    watched: Option<usize>,
) -> Result<List<Edit>, Unpatchable> {
    let functions = Functions::new(*image);
    let mut survey = Survey::new(image);
    let mut references = None;
    let mut edits = List::new();
    for segment in image.code() {
        let mut offset = 0;
        while let Some(found) = find_syscall_bytes(&segment.bytes[offset..]) {
            offset += found + 1;
            let Some((index, function)) = functions.containing(segment.start + offset - 1) else {
                continue;
            };
            offset = offset.max(function.limit.saturating_sub(segment.start));
            survey.read(image, &function);
            if !survey.steps.iter().any(|step| step.kind == Kind::Syscall) {
                continue;
            }
            let first = functions.index_at(function.start.saturating_sub(NEIGHBOURHOOD_BYTES));
            let last = functions.index_at(function.limit + NEIGHBOURHOOD_BYTES).unwrap_or(index);
            for neighbour in (first.unwrap_or(0)..=last).filter_map(|index| functions.get(index)) {
                survey.read(image, &neighbour);
            }
            survey.read(image, &function);
            let references = references.get_or_insert_with(|| References::find(image, &functions));
            Planner { image, function, survey: &survey, references, edits: &mut edits }
                .plan_function(is_routed)?;
        }
    }
    if let Some(watched) = watched {
        plan_hooks(image, &functions, &mut survey, watched, &mut edits);
    }
    Ok(edits)
}

fn plan_hooks(
    image: &Image,
    functions: &Functions,
    survey: &mut Survey,
    watched: usize,
    edits: &mut List<Edit>,
) {
    for segment in image.code() {
        for (address, bytes) in (segment.start..).zip(segment.bytes.windows(JUMP_BYTES)) {
            let distance = watched.wrapping_sub(address + JUMP_BYTES) as u32;
            if !matches!(bytes[0], 0xe8 | 0xe9) || bytes[1..] != distance.to_le_bytes() {
                continue;
            }
            let Some((_, function)) = functions.containing(address) else { continue };
            survey.read(image, &function);
            if survey.steps.iter().any(|step| step.address == address)
                && let Some(edit) = Edit::loader_hook(address, bytes)
            {
                edits.push(edit);
            }
        }
    }
}

/// Plans one function. Steps are named by their index in the survey.
struct Planner<'a> {
    image: &'a Image<'a>,
    function: Function,
    survey: &'a Survey,
    references: &'a References,
    edits: &'a mut List<Edit>,
}

impl Planner<'_> {
    fn plan_function(&mut self, is_routed: fn(u32) -> bool) -> Result<(), Unpatchable> {
        let steps = &self.survey.steps;
        // Only compilers make these, and they put no data inside a function.
        let is_all_code = !self.survey.has_unknown
            && (self.function.has_landing_pads
                || steps.iter().any(|step| step.kind == Kind::ComputedJump));
        let mut reached = true;
        for (site, step) in steps.iter().enumerate() {
            reached |= is_all_code || self.is_branched_to(step.address);
            if step.kind == Kind::Syscall
                && !self.follows(step.address, &SIGRETURN)
                && !self.makes_only(site, |number| !is_routed(number))
            {
                if reached {
                    self.plan_site(site).ok_or(Unpatchable(step.address))?;
                } else if self.survey.has_unknown && self.makes_only(site, |_| true) {
                    return Err(Unpatchable(step.address));
                }
            }
            reached &= step.kind.falls_through();
        }
        Ok(())
    }

    fn plan_site(&mut self, site: usize) -> Option<()> {
        let address = self.survey.steps[site].address;
        if let Some(edit) = self.bridge(site).or_else(|| self.detour(site)) {
            self.edits.push(edit);
        } else if let Some(edits) = self.hop(address) {
            edits.into_iter().for_each(|edit| self.edits.push(edit));
        } else {
            self.edits.push(Edit::trap(address)?);
        }
        Some(())
    }

    fn follows(&self, address: usize, bytes: &[u8]) -> bool {
        self.image.bytes_from(address.wrapping_sub(bytes.len())).starts_with(bytes)
    }

    fn is_branched_to(&self, address: usize) -> bool {
        self.survey.targets.contains(address) || self.references.entries.contains(address)
    }

    fn is_referenced(&self, address: usize) -> bool {
        self.is_branched_to(address) || self.references.taken.contains(address)
    }

    /// Whether control may come to this step other than from the one before.
    fn is_entry(&self, index: usize) -> bool {
        index == 0 || self.is_referenced(self.survey.steps[index].address)
    }

    /// Whether no earlier edit has any of these bytes. Edits that could are among the latest.
    fn is_free(&self, range: Range<usize>) -> bool {
        let mut latest = self.edits.iter().rev().take(NEIGHBOURHOOD_BYTES * 2);
        latest.all(|edit| {
            edit.address >= range.end || edit.address + edit.original().len() <= range.start
        })
    }

    fn makes_only(&self, site: usize, accept: impl Fn(u32) -> bool) -> bool {
        let sets = [&self.survey.foreign_targets, &self.references.entries, &self.references.taken];
        let is_entry =
            |index: usize| sets.iter().any(|set| set.contains(self.survey.steps[index].address));
        numbers::all(self.survey, site, is_entry, accept)
    }

    fn bridge(&self, site: usize) -> Option<Edit> {
        let address = self.survey.steps[site].address;
        let is_bridge = self.follows(address, &BRIDGE_SHUFFLE)
            && self.follows(address - BRIDGE_SHUFFLE.len() - 4, &BRIDGE_TEST);
        // The bridge is known to have no entries, so false references must not stand in the way.
        let steps = self.survey.steps.get(site.checked_sub(3)?..site).filter(|_| is_bridge)?;
        self.moving(steps, address).map(Edit::retesting_cancellation)
    }

    /// The shortest run of steps that can be moved, preferring one that ends before the site.
    fn detour(&self, site: usize) -> Option<Edit> {
        let steps = &self.survey.steps;
        // No instruction is shorter than a byte, so no more steps are needed than a jump has bytes.
        (site..=site + JUMP_BYTES).take_while(|&end| end <= steps.len()).find_map(|end| {
            let span = |start: usize| steps[start].address..steps[end - 1].end();
            let start =
                (0..end.min(site + 1)).rev().find(|&start| span(start).len() >= JUMP_BYTES)?;
            let is_straight = (start..end.max(site + 1)).all(|index| {
                (index == start || !self.is_entry(index) && steps[index - 1].kind.falls_through())
                    && (index == site || steps[index].kind != Kind::Syscall)
            });
            (is_straight && self.is_free(span(start)))
                .then(|| self.moving(&steps[start..end], steps[site].address))?
        })
    }

    fn moving(&self, steps: &[Step], site: usize) -> Option<Edit> {
        let start = steps.first()?.address;
        Edit::detour(steps, self.image.bytes_from(start).get(..steps.last()?.end() - start)?, site)
    }

    /// Looks for padding that control never reaches: after a jump or a return, and before any label.
    fn hop(&self, site: usize) -> Option<[Edit; 2]> {
        let steps = &self.survey.steps;
        let first = steps.partition_point(|step| step.address + NEIGHBOURHOOD_BYTES < site);
        let last = steps.partition_point(|step| step.address < site + NEIGHBOURHOOD_BYTES);
        (first..last).filter(|&index| !steps[index].kind.falls_through()).find_map(|index| {
            let is_unused =
                |step: &&Step| step.kind == Kind::Padding && !self.is_referenced(step.address);
            let end = steps[index + 1..].iter().take_while(is_unused).last()?.end();
            let mut starts = (steps[index].end()..=end - JUMP_BYTES).step_by(JUMP_BYTES);
            starts.find_map(|start| {
                let original = self.image.array::<JUMP_BYTES>(start)?;
                self.is_free(start..start + JUMP_BYTES)
                    .then(|| Edit::hop(site, start, &original))?
            })
        })
    }
}
