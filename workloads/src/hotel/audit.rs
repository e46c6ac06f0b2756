//! The check: each request was passed on once and answered once, and no room was given twice.

use std::collections::HashMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Answer, ROOMS, Request};
use crate::Result;

#[derive(Serialize, Deserialize)]
pub(super) struct Books {
    /// What the users passed on.
    pub asked: Vec<Request>,
    /// The hotels' records.
    pub bookings: Vec<Answer>,
    /// What the users were told.
    pub answers: Vec<Answer>,
    pub unhandled: Vec<PathBuf>,
}

impl Books {
    /// Returns how many requests got a room.
    pub fn check(&self, requests: &[Request]) -> Result<u64> {
        let left = self.unhandled.first().map_or(String::new(), |first| {
            format!("; {} messages are unhandled, such as {first:?}", self.unhandled.len())
        });
        let answered = self.answers.iter().map(|answer| answer.request);
        once_each(requests, self.asked.iter().copied(), "passed on")
            .and(once_each(requests, answered, "answered"))
            .map_err(|error| format!("{error}{left}"))?;
        if !left.is_empty() {
            return Err(format!("every request was answered{left}").into());
        }

        let mut guests = HashMap::new();
        for &Answer { request: Request { id, hotel, night, .. }, room } in &self.bookings {
            let room = room.filter(|&room| room < ROOMS).ok_or("a booking is of no room")?;
            if let Some(other) = guests.insert((hotel, night, room), id) {
                let place = format!("room {room} of hotel {hotel} on night {night}");
                return Err(format!("{place} is double-booked, by {other} and {id}").into());
            }
        }
        for &Answer { request: Request { id, hotel, night, .. }, room } in &self.answers {
            let guest = |room| guests.get(&(hotel, night, room));
            match room {
                Some(room) if guest(room) != Some(&id) => {
                    return Err(format!("request {id} was promised a room it does not have").into());
                }
                None if (0..ROOMS).any(|room| guest(room).is_none()) => {
                    return Err(format!("request {id} was refused though a room is free").into());
                }
                _ => (),
            }
        }
        let promised = self.answers.iter().filter(|answer| answer.room.is_some()).count();
        if promised != guests.len() {
            return Err(format!("{} rooms are booked for {promised} guests", guests.len()).into());
        }
        Ok(promised as u64)
    }
}

fn once_each(requests: &[Request], found: impl Iterator<Item = Request>, verb: &str) -> Result<()> {
    let mut counts = vec![0; requests.len()];
    for request in found {
        if requests.get(request.id as usize) != Some(&request) {
            return Err(format!("{request:?} was {verb} but never made").into());
        }
        counts[request.id as usize] += 1;
    }
    match counts.iter().enumerate().find(|(_, count)| **count != 1) {
        Some((id, count)) => Err(format!("request {id} was {verb} {count} times").into()),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One request more than a hotel has rooms.
    fn verdict(spoil: impl FnOnce(&mut Books)) -> String {
        let requests =
            Vec::from_iter((0..=ROOMS).map(|id| Request { id, user: id, hotel: 0, night: 0 }));
        let answer = |&request: &Request| Answer {
            request,
            room: (request.id < ROOMS).then_some(request.id),
        };
        let answers = Vec::from_iter(requests.iter().map(answer));
        let bookings = answers[..ROOMS as usize].into();
        let mut books = Books { asked: requests.clone(), bookings, answers, unhandled: Vec::new() };
        spoil(&mut books);
        books.check(&requests).map_or_else(|error| error.to_string(), |count| count.to_string())
    }

    #[test]
    fn a_lost_or_repeated_message_is_noticed() {
        assert_eq!(verdict(|_| ()), "4");
        assert_eq!(verdict(|it| _ = it.answers.pop()), "request 4 was answered 0 times");
        assert_eq!(verdict(|it| it.answers.push(it.answers[1])), "request 1 was answered 2 times");
        assert_eq!(verdict(|it| it.asked.push(it.asked[2])), "request 2 was passed on 2 times");
        assert!(verdict(|it| it.unhandled.push("x".into())).contains("1 messages are unhandled"));
    }

    #[test]
    fn a_wrong_booking_is_noticed() {
        assert!(verdict(|it| it.bookings[1].room = Some(0)).contains("double-booked, by 0 and 1"));
        assert!(verdict(|it| it.answers[4].room = Some(0)).contains("4 was promised a room"));
        assert_eq!(verdict(|it| it.answers[0].room = None), "4 rooms are booked for 3 guests");
        let forget = |books: &mut Books| books.answers[0].room = books.bookings.pop().and(None);
        assert_eq!(verdict(forget), "request 0 was refused though a room is free");
    }
}
