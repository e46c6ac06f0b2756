//! What runs in the mount. No handler looks out for repeats: the queues alone must prevent them.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::audit::Books;
use super::{Answer, ROOMS, Request, Town};
use crate::scenario::{all_records, append, records};
use crate::{Result, control, fleet};

#[derive(Serialize, Deserialize)]
pub enum Job {
    Found(Town),
    Send(Vec<Request>),
    /// One message. It adds a line to a host file, which no abort takes back.
    Handle {
        tally: PathBuf,
    },
    Audit,
}

#[derive(Serialize, Deserialize)]
enum Message {
    Ask(Request),
    Book(Request),
    Reply(Answer),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Inbox {
    User(u32),
    Hotel(u32),
}

impl Inbox {
    pub fn path(self) -> String {
        match self {
            Inbox::User(user) => format!("inboxes/user-{user}"),
            Inbox::Hotel(hotel) => format!("inboxes/hotel-{hotel}"),
        }
    }

    /// A name of its own each time, so that a repeat cannot hide by replacing the first.
    fn send(self, mount: &Path, message: &Message) -> Result<()> {
        append(&mount.join(self.path()).join(format!("{:032x}", fastrand::u128(..))), message)
    }
}

impl Town {
    /// A user is an actor. A hotel has two clerks, who compete for its rooms.
    pub(super) fn consumers(self) -> impl Iterator<Item = Inbox> {
        let hotels = (0..self.hotels).flat_map(|hotel| [Inbox::Hotel(hotel); 2]);
        (0..self.users).map(Inbox::User).chain(hotels)
    }
}

impl Job {
    pub fn run(&self) -> Result<()> {
        let mount = control::mount()?;
        match self {
            Job::Found(town) => {
                let others = ["asked", "answers", "bookings"].map(String::from);
                for folder in town.consumers().map(Inbox::path).chain(others) {
                    fs::create_dir_all(mount.join(folder))?;
                }
                fleet::send(&())
            }
            Job::Send(requests) => {
                for &request in requests {
                    Inbox::User(request.user).send(&mount, &Message::Ask(request))?;
                }
                fleet::send(&())
            }
            Job::Handle { tally } => {
                append(tally, &())?;
                handle(&mount, serde_json::from_reader(io::stdin().lock())?)
            }
            Job::Audit => {
                let mut unhandled = Vec::new();
                // Dead letters are here too.
                for inbox in fs::read_dir(mount.join("inboxes"))? {
                    for message in fs::read_dir(inbox?.path())? {
                        unhandled.push(message?.path().strip_prefix(&mount)?.into());
                    }
                }
                fleet::send(&Books {
                    asked: all_records(&mount.join("asked"))?,
                    bookings: all_records(&mount.join("bookings"))?,
                    answers: all_records(&mount.join("answers"))?,
                    unhandled,
                })
            }
        }
    }
}

fn handle(mount: &Path, message: Message) -> Result<()> {
    match message {
        Message::Ask(request) => {
            append(&mount.join(format!("asked/{}", request.user)), &request)?;
            Inbox::Hotel(request.hotel).send(mount, &Message::Book(request))
        }
        Message::Book(request) => {
            let night = mount.join(format!("bookings/{}-{}", request.hotel, request.night));
            let taken = records::<Answer>(&night)?.len() as u32;
            let answer = Answer { request, room: (taken < ROOMS).then_some(taken) };
            if answer.room.is_some() {
                append(&night, &answer)?;
            }
            Inbox::User(request.user).send(mount, &Message::Reply(answer))
        }
        Message::Reply(answer) => {
            append(&mount.join(format!("answers/{}", answer.request.user)), &answer)
        }
    }
}
