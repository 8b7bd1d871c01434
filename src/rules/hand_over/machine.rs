//! One hand-over, as a state machine. `docs/how-it-works.md` draws it.
//!
//! Holds are only created and deleted, and each such write is left to finish, so the machine may
//! stop after any action. A port is taken only when a delete that succeeded has just freed it.
//! After a write that failed, it is first held again, which proves that it is ours.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    deadlines,
    fence::{Kind, Passage, Ticket, Write},
    pace::{self, Trips},
};
use crate::rules::{
    assign::Slot,
    facts::{BidState, Move, Service},
    holds,
};

/// What the ports leave their holds for.
#[derive(Clone, Debug, PartialEq)]
pub enum Purpose {
    /// The provider's write, which waits for our answer.
    Deploy {
        answer_by: Instant,
        /// How many ports it also leaves to the apiserver.
        choices: usize,
        /// The apiserver could find other ports for it, with some to spare.
        has_room: bool,
    },
    /// Our own writes to a Service that missed its ports.
    Repair(Vec<Move>),
    /// They are no longer needed, and share a hold with some that are.
    Release,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub purpose: Purpose,
    pub write: Write,
    /// The ports to free.
    pub ports: Vec<u16>,
    /// The lease's ports. Those that are freed and not taken are held again.
    pub keep: Vec<Slot>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Wait at the fence. The ticket lasts until the end.
    Queue(Ticket),
    /// See that the apiserver has this many ports to choose from, by then at the latest.
    MakeRoom(usize, Instant),
    /// Each is waited for as long as the time given.
    Delete(Arc<Service>, Duration),
    Hold(holds::New, Duration),
    /// Pause, and read the lease's objects from the apiserver.
    Read(Duration),
    /// Answer the provider's write with the ports, and admit it with this ticket.
    Grant(Ticket),
    /// Update the Service. This is never given up.
    Move(Move),
    End(End),
}

/// What came of the last action.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Happened {
    Done,
    Fence(Passage),
    /// The apiserver would not put this port into a hold.
    Refused(u16),
    /// It may or may not have taken effect, and could succeed in a moment.
    Failed,
    /// There is no use in trying again.
    Denied,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Done,
    /// It would take too long, or has to make way.
    Deferred,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    New,
    Queued,
    MakingRoom,
    Freeing,
    Taking,
    Restoring(End),
}

/// What the machine is told at each step.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub state: &'a BidState,
    /// The time of one round trip to etcd.
    pub trip: Duration,
    /// How long each of the other writes under way takes.
    pub others: &'a [Duration],
    /// The process is stopping, or the provider is writing to the lease.
    pub interrupted: bool,
}

pub struct HandOver {
    plan: Plan,
    state: State,
    /// The last action, and when it began.
    last: Option<(Action, Instant)>,
    /// When strangers stop waiting.
    close_by: Instant,
    /// The ports that may be in no hold, and those of them that are known to be free.
    out: Vec<u16>,
    free: Vec<u16>,
    /// A write has failed since the last read.
    unsure: bool,
    /// Until then the apiserver may still be at work on a write that failed.
    unsettled: Instant,
    moved: usize,
    /// Its own deletes so far, which tell the pace better than anything else.
    measured: (Trips, Duration),
}

impl HandOver {
    pub fn new(plan: Plan, now: Instant) -> Self {
        let (last, out, free, unsure, moved, measured) = Default::default();
        let (state, close_by) = (State::New, now + deadlines::PLANNED_GAP);
        Self { plan, state, last, close_by, out, free, unsure, unsettled: now, moved, measured }
    }

    /// The first call is given [`Happened::Done`].
    pub fn next(&mut self, happened: Happened, facts: Facts, now: Instant) -> Action {
        if let Some((action, began)) = self.last.take() {
            self.learn(action, happened, now - began, now);
        }
        let action = loop {
            match self.step(facts, now) {
                Ok(action) => break action,
                Err(state) => self.state = state,
            }
        };
        self.last = Some((action.clone(), now));
        action
    }

    fn learn(&mut self, action: Action, happened: Happened, took: Duration, now: Instant) {
        match (action, happened) {
            (_, Happened::Fence(Passage::Open(until))) => {
                (self.state, self.close_by) = (State::MakingRoom, until);
                self.out.clone_from(&self.plan.ports);
            }
            (_, Happened::Fence(_)) => self.state = State::Restoring(End::Deferred),
            (Action::MakeRoom(..), _) => self.state = State::Freeing,
            (Action::Read(_), Happened::Done) => self.unsure = false,
            (Action::Delete(hold, _), Happened::Done) => {
                self.out.extend(hold.node_ports());
                self.free.extend(hold.node_ports());
                self.measured.0 += pace::delete(hold.ports.len());
                self.measured.1 += took;
            }
            (Action::Grant(_), Happened::Done) => {
                self.out.retain(|port| !self.plan.ports.contains(port));
                self.state = State::Restoring(End::Done);
            }
            (Action::Move(changes), Happened::Done) => {
                self.out.extend(changes.0.iter().map(|(from, _)| from));
                self.moved += 1;
            }
            (_, Happened::Done) => {}
            (_, Happened::Refused(_)) if now < self.unsettled.min(self.close_by) => {
                self.unsure = true
            }
            (_, Happened::Refused(port)) => {
                self.plan.keep.retain(|slot| slot.port != port);
                self.give_up();
            }
            (action, failure) => {
                self.unsure = !matches!(action, Action::Grant(_));
                if let Action::Delete(_, limit) | Action::Hold(_, limit) = action {
                    self.unsettled = now + limit.saturating_sub(took);
                }
                if let Action::Delete(hold, _) = &action {
                    self.out.extend(hold.node_ports());
                }
                let is_final = failure == Happened::Denied || self.close_by <= now;
                // What cannot be held again here is left to the controller.
                if is_final && matches!(self.state, State::Restoring(_)) {
                    self.out.clear();
                }
                // Only a deploy cannot be tried again later.
                let is_awaited = matches!(self.plan.purpose, Purpose::Deploy { .. });
                if is_final || !is_awaited || self.state == State::Taking {
                    self.give_up();
                }
            }
        }
    }

    fn give_up(&mut self) {
        if !matches!(self.state, State::Restoring(_)) {
            self.state = State::Restoring(End::Failed);
        }
    }

    /// The action in this state, or the state to go to.
    fn step(&self, facts: Facts, now: Instant) -> Result<Action, State> {
        let state = facts.state;
        match self.state {
            State::New | State::Freeing if !self.fits(facts, now) => {
                Err(State::Restoring(End::Deferred))
            }
            State::New => Err(State::Queued),
            State::Queued => Ok(Action::Queue(self.ticket(facts, now))),
            State::MakingRoom => match self.plan.purpose {
                Purpose::Deploy { choices: choices @ 1.., answer_by, .. } => {
                    let by = answer_by.min(self.close_by).checked_sub(deadlines::AFTER_ROOM);
                    Ok(Action::MakeRoom(choices, by.unwrap_or(now)))
                }
                _ => Err(State::Freeing),
            },
            State::Restoring(end) if self.out.is_empty() => Ok(Action::End(end)),
            _ if self.unsure => Ok(Action::Read(self.limit(pace::PLAIN, facts, now))),
            State::Freeing => match self.unfreed().next().map(|port| state.hold_of(port)) {
                Some(Some(hold)) => Ok(Action::Delete(
                    hold.clone(),
                    self.limit(pace::delete(hold.ports.len()), facts, now),
                )),
                Some(None) => {
                    let unheld = self.unfreed().filter(|port| state.hold_of(*port).is_none());
                    let slots: Vec<_> = unheld.map(|port| Slot { port, target: None }).collect();
                    self.hold(&slots, facts, now).ok_or(State::Restoring(End::Failed))
                }
                // The apiserver must not choose one of the ports that stay behind.
                None if matches!(self.plan.purpose, Purpose::Deploy { choices: 1.., .. }) => self
                    .hold(&self.left_behind(state, &self.plan.ports), facts, now)
                    .ok_or(State::Taking),
                None => Err(State::Taking),
            },
            State::Taking => self.take(facts, now),
            State::Restoring(end) => {
                Ok(self.hold(&self.left_behind(state, &[]), facts, now).unwrap_or(Action::End(end)))
            }
        }
    }

    fn take(&self, facts: Facts, now: Instant) -> Result<Action, State> {
        match &self.plan.purpose {
            Purpose::Deploy { .. } => {
                let takes = self.time(pace::create(self.plan.write.ports), facts);
                Ok(Action::Grant(Ticket::new(self.kind(), self.plan.write.clone(), takes, now)))
            }
            Purpose::Repair(moves) => {
                let next = moves.get(self.moved).ok_or(State::Restoring(End::Done))?;
                let rest = pace::create(self.left_behind(facts.state, &[]).len());
                let is_late = self.close_by < now + self.time(2 * pace::MOVE + rest, facts);
                // However late it is, the first one is made, or the repair would never end.
                if facts.interrupted || (is_late && self.moved > 0) {
                    return Err(State::Restoring(End::Deferred));
                }
                Ok(Action::Move(next.clone()))
            }
            Purpose::Release => Err(State::Restoring(End::Done)),
        }
    }

    fn unfreed(&self) -> impl Iterator<Item = u16> {
        self.plan.ports.iter().copied().filter(|port| !self.free.contains(port))
    }

    fn left_behind(&self, state: &BidState, except: &[u16]) -> Vec<Slot> {
        let is_out = |port| self.out.contains(&port) && !except.contains(&port) && !state.has(port);
        self.plan.keep.iter().filter(|slot| is_out(slot.port)).cloned().collect()
    }

    fn hold(&self, slots: &[Slot], facts: Facts, now: Instant) -> Option<Action> {
        let new = holds::next(facts.state, slots)?;
        let limit = self.limit(pace::create(new.ports.len()), facts, now);
        Some(Action::Hold(new, limit))
    }

    fn limit(&self, trips: Trips, facts: Facts, now: Instant) -> Duration {
        deadlines::call(self.time(trips, facts), self.close_by - now)
    }

    fn kind(&self) -> Kind {
        match self.plan.purpose {
            Purpose::Deploy { choices: 1.., .. } => Kind::Both,
            Purpose::Deploy { .. } => Kind::HandOver,
            _ => Kind::Repair,
        }
    }

    fn ticket(&self, facts: Facts, now: Instant) -> Ticket {
        let ([to_free, takes], soon) = (self.remaining(facts), now + deadlines::BEHIND_A_LEASE);
        let waits = match self.plan.purpose {
            Purpose::Deploy { answer_by, has_room: false, .. } => [answer_by; 2],
            Purpose::Deploy { answer_by, .. } => {
                let latest = now + (answer_by - now).saturating_sub(to_free);
                [latest, soon.min(latest)]
            }
            _ => [now + deadlines::ADMISSION, soon],
        };
        Ticket { kind: self.kind(), write: self.plan.write.clone(), takes, waits }
    }

    /// Whether a deploy would have its answer in time, and its ports before strangers go on. One
    /// that has no room elsewhere would fail without them, so it is tried whatever is expected.
    fn fits(&self, facts: Facts, now: Instant) -> bool {
        let Purpose::Deploy { answer_by, has_room, .. } = self.plan.purpose else {
            return !facts.interrupted;
        };
        let is_worth_judging = has_room && self.unfreed().next().is_some();
        let [to_free, to_end] =
            if is_worth_judging { self.remaining(facts) } else { [Duration::ZERO; 2] };
        now + to_free < answer_by && now + to_end < self.close_by
    }

    /// How long it should still take to free the ports, and to end.
    fn remaining(&self, facts: Facts) -> [Duration; 2] {
        let (state, unfreed) = (facts.state, Vec::from_iter(self.unfreed()));
        let holds = state.holds.iter().filter(|hold| unfreed.iter().any(|port| hold.has(*port)));
        let mut freed: Vec<_> = holds.map(|hold| hold.ports.len()).collect();
        let unheld = unfreed.iter().filter(|port| state.hold_of(**port).is_none()).count();
        freed.extend((unheld > 0).then_some(unheld));

        let proof = if unheld > 0 { pace::create(unheld) } else { 0 };
        let to_free = proof + freed.iter().copied().map(pace::delete).sum::<Trips>();
        let mut to_take = pace::create(self.free.len() + freed.iter().sum::<usize>());
        if let Purpose::Repair(moves) = &self.plan.purpose {
            to_take = to_take.max(moves.iter().map(|_| pace::MOVE).sum());
        }
        [self.time(to_free, facts), self.time(to_free + to_take, facts)]
    }

    fn time(&self, trips: Trips, facts: Facts) -> Duration {
        let alone = facts.trip * trips;
        let expected = alone + facts.others.iter().map(|other| alone.min(*other)).sum::<Duration>();
        // A shorter measurement could be a hiccup.
        match self.measured {
            (done, took) if took > deadlines::STRANGER * 2 => took / done * trips,
            _ => expected,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::Scene;

    #[test]
    fn making_room_leaves_time_for_the_hand_over_itself() {
        let (state, now) = (Scene::new(1).hold(&[1], &[1]).state(), Instant::now());
        let answer_by = now + deadlines::ADMISSION;
        let purpose = Purpose::Deploy { answer_by, choices: 2, has_room: false };
        let plan = Plan { purpose, write: Write::default(), ports: vec![1], keep: Vec::new() };
        let facts = Facts { state: &state, trip: Duration::ZERO, others: &[], interrupted: false };
        let mut machine = HandOver::new(plan, now);
        machine.next(Happened::Done, facts, now);
        let action = machine.next(Happened::Fence(Passage::Open(answer_by)), facts, now);
        assert!(matches!(action, Action::MakeRoom(2, by) if by == now + Duration::from_secs(7)));
    }

    #[test]
    fn a_deploy_with_no_other_ports_to_go_to_waits_at_the_fence_whatever_the_pace() {
        let (state, now) = (Scene::new(1).hold(&[1], &[1]).state(), Instant::now());
        let answer_by = now + deadlines::ADMISSION;
        let waits = |has_room, trip| {
            let purpose = Purpose::Deploy { answer_by, choices: 0, has_room };
            let plan = Plan { purpose, write: Write::default(), ports: vec![1], keep: Vec::new() };
            let trip = Duration::from_millis(trip);
            let facts = Facts { state: &state, trip, others: &[], interrupted: false };
            match HandOver::new(plan, now).next(Happened::Done, facts, now) {
                Action::Queue(ticket) => Some(ticket.waits.map(|until| (until - now).as_millis())),
                _ => None,
            }
        };
        assert_eq!([0, 500, 900].map(|trip| waits(false, trip)), [Some([8_500; 2]); 3]);
        assert_eq!(
            [0, 500, 900].map(|trip| waits(true, trip)),
            [Some([8_500, 900]), Some([4_500, 900]), None]
        );
    }
}
