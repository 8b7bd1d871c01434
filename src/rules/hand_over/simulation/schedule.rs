//! One schedule: two leases, two neighbours, and the operator's runner as the model needs it.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use fastrand::Rng;
use futures::{
    executor::{LocalPool, LocalSpawner},
    future::{Either, select},
    task::LocalSpawnExt,
};

use super::{
    apiserver::{Apiserver, Refusal},
    clock::Clock,
};
use crate::rules::{
    assign::Slot,
    facts::{BidState, Move, Role},
    fixtures::{hold, service},
    hand_over::{
        deadlines,
        fence::{Fence, Kind, Passage, Ticket, Write},
        machine::{Action, Facts, HandOver, Happened, Plan, Purpose},
        pace,
    },
    holds,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    /// More ports are exposed than there were moves that a crash or a lost connection cut short.
    PortExposed,
    /// These count only without a crash.
    DeployFailed,
    PortLost,
    AnsweredLate,
}

/// A fault put in on purpose.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    NoFence,
    HoldsEmptiedByUpdate,
    MoveAbandoned,
}

#[derive(Clone, Copy, Default)]
pub struct Outcome {
    pub harm: Option<Harm>,
    pub actions: u32,
    pub granted: u64,
    pub moved: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    None,
    Unsent,
    ConnectionLost,
    ReplyLost,
    ReplyHangs,
}

struct Schedule {
    clock: Rc<Clock>,
    api: Apiserver,
    fence: RefCell<Fence>,
    rng: RefCell<Rng>,
    spawner: LocalSpawner,
    flaw: Option<Flaw>,
    crash_at: Option<u32>,
    crashed: Cell<bool>,
    faults_left: Cell<u8>,
    moves_cut: Cell<usize>,
    outcome: RefCell<Outcome>,
}

pub fn run(seed: u64, crash_at: Option<u32>, flaw: Option<Flaw>) -> Outcome {
    let (mut pool, mut rng, clock) =
        (LocalPool::new(), Rng::with_seed(seed), Rc::new(Clock::new()));
    let trip = Duration::from_millis([1, 10, 50][rng.usize(..3)]);
    let api = Apiserver::new(clock.clone(), trip, rng.fork());
    api.free.borrow_mut().extend(1..rng.u16(1..5));
    let (fence, crashed, moves_cut, outcome) = Default::default();
    let (spawner, faults_left, rng) = (pool.spawner(), Cell::new(rng.u8(0..4)), RefCell::new(rng));
    let schedule = Rc::new(Schedule {
        clock: clock.clone(),
        api,
        fence,
        rng,
        spawner,
        flaw,
        crash_at,
        crashed,
        faults_left,
        moves_cut,
        outcome,
    });
    for n in 1..=2 {
        let plan = schedule.plan(n);
        schedule.spawn(schedule.clone().state(n, plan));
        schedule.spawn(schedule.clone().neighbour(n));
    }
    clock.run(&mut pool);
    if schedule.api.exposed() > schedule.moves_cut.get() {
        schedule.outcome.borrow_mut().harm = Some(Harm::PortExposed);
    }
    schedule.outcome.take()
}

impl Schedule {
    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.spawner.spawn_local(task).unwrap();
    }

    fn below(&self, limit: u16) -> u16 {
        self.rng.borrow_mut().u16(..limit)
    }

    async fn pause(&self, most_trips: u16) {
        self.clock.sleep(self.api.trip * self.below(most_trips).into()).await;
    }

    fn blame(&self, harm: Harm) {
        if !self.crashed.get() {
            self.outcome.borrow_mut().harm.get_or_insert(harm);
        }
    }

    /// Lays out the n-th lease, whose ports are in one hold or two.
    fn plan(&self, n: u16) -> Plan {
        let all: Vec<_> = (100 * n..=100 * n + self.below(4)).collect();
        let mut services = self.api.services.borrow_mut();
        for (ports, number) in all.chunks(usize::from(2 + self.below(3))).zip(0..) {
            services.insert(format!("{n}/{number}"), ports.to_vec());
        }
        let mut keep: Vec<_> = all.iter().map(|&port| Slot { port, target: None }).collect();
        let ports = all[..=self.rng.borrow_mut().usize(..all.len())].to_vec();
        let purpose = match self.below(6) {
            0 => {
                keep.drain(..ports.len());
                Purpose::Release
            }
            1 | 2 => {
                services.insert(format!("{n}/np"), ports.iter().map(|port| port + 50).collect());
                Purpose::Repair(ports.iter().map(|&port| Move(vec![(port + 50, port)])).collect())
            }
            kind => Purpose::Deploy {
                answer_by: self.clock.now() + deadlines::ADMISSION,
                choices: usize::from(kind == 3),
                has_room: self.below(2) == 0,
            },
        };
        let write = Write { name: format!("{n}/np"), ports: ports.len(), ..Write::default() };
        Plan { purpose, write, ports, keep }
    }

    fn read(&self, n: u16) -> BidState {
        let (mut state, services) = (BidState::default(), self.api.services.borrow());
        for (name, ports) in services.iter() {
            match name.strip_prefix(&format!("{n}/")).map(str::parse) {
                Some(Ok(number)) => state
                    .holds
                    .push(Arc::new(hold(&[], &holds::New { number, ports: ports.clone() }))),
                Some(Err(_)) => state.services.push(Arc::new(service(
                    name,
                    Role::Foreign,
                    ports.iter().map(|port| (1, 1, *port)),
                ))),
                None => {}
            }
        }
        state
    }

    /// A crash lets everyone through.
    async fn queue(&self, ticket: Ticket) -> (u64, Passage) {
        let id = self.fence.borrow_mut().enter(ticket, self.clock.now());
        loop {
            match self.fence.borrow_mut().passage(id, self.clock.now()) {
                Passage::Blocked(_) if !self.crashed.get() => {}
                passage => return (id, passage),
            }
            self.clock.sleep(self.api.trip.max(Duration::from_millis(10))).await;
        }
    }

    /// Somebody else's create, which the watch shows a moment later, or much later.
    async fn create(self: &Rc<Self>, name: &str, ports: &[Option<u16>]) -> Result<(), Refusal> {
        self.api.create(name, ports, || false).await?;
        let (this, name) = (self.clone(), name.to_owned());
        self.spawn(async move {
            this.pause(if this.below(10) == 0 { 1000 } else { 3 }).await;
            this.fence.borrow_mut().seen("", &name, 1);
        });
        Ok(())
    }

    async fn neighbour(self: Rc<Self>, n: u16) {
        for round in 0..4 {
            self.pause(20).await;
            let write =
                Write { name: format!("neighbour-{n}-{round}"), ports: 1, ..Write::default() };
            let (name, takes) = (write.name.clone(), self.api.trip * pace::create(1));
            let ticket =
                Ticket::new(Kind::Stranger, write, takes, self.clock.now() + deadlines::ADMISSION);
            if self.flaw != Some(Flaw::NoFence) {
                let (id, _) = self.queue(ticket.clone()).await;
                self.fence.borrow_mut().admit(ticket, self.clock.now());
                self.fence.borrow_mut().leave(id);
            }
            if self.create(&name, &[None]).await.is_ok() && self.below(4) > 0 {
                self.api.delete(&name, || false).await.unwrap();
            }
        }
    }

    async fn state(self: Rc<Self>, n: u16, plan: Plan) {
        self.pause(20).await;
        let others = self.fence.borrow_mut().under_way(self.clock.now());
        let others: Vec<_> = others.into_iter().map(|(_, takes)| takes).collect();
        let mut machine = HandOver::new(plan.clone(), self.clock.now());
        let (mut state, mut happened, mut place) = (self.read(n), Happened::Done, None);
        let (mut granted, cuts_before) = (false, self.moves_cut.get());
        while !self.crashed.get() {
            let facts =
                Facts { state: &state, trip: self.api.trip, others: &others, interrupted: false };
            let action = machine.next(happened, facts, self.clock.now());
            self.count_action();
            happened = match action {
                Action::End(_) => break,
                Action::MakeRoom(..) => Happened::Done,
                Action::Queue(ticket) => {
                    let (id, passage) = self.queue(ticket).await;
                    place = Some(id);
                    Happened::Fence(passage)
                }
                Action::Grant(ticket) => {
                    self.fence.borrow_mut().admit(ticket, self.clock.now());
                    self.spawn(self.clone().deploy(plan.clone(), self.clock.now()));
                    granted = true;
                    Happened::Done
                }
                call => self.call(n, call).await,
            };
            // Only a reply tells the operator anything: this watch never comes.
            if happened == Happened::Done {
                state = self.read(n);
            }
        }
        place.inspect(|id| self.fence.borrow_mut().leave(*id));

        self.clock.sleep(deadlines::TRANSIT).await;
        // A move that is cut short leaks its port, which the controller then waits for.
        let (state, leaked) = (self.read(n), self.moves_cut.get() - cuts_before);
        let is_safe = |port| state.has(port) || (granted && plan.ports.contains(&port));
        if plan.keep.iter().filter(|slot| !is_safe(slot.port)).count() > leaked {
            self.blame(Harm::PortLost);
        }
    }

    fn count_action(self: &Rc<Self>) {
        let mut outcome = self.outcome.borrow_mut();
        if self.crash_at == Some(outcome.actions) {
            let this = self.clone();
            self.spawn(async move {
                this.pause(6).await;
                this.crashed.set(true);
            });
        }
        outcome.actions += 1;
    }

    /// The provider's create, with the ports that it was granted.
    async fn deploy(self: Rc<Self>, plan: Plan, now: Instant) {
        let Purpose::Deploy { answer_by, choices, .. } = plan.purpose else { unreachable!() };
        if answer_by < now {
            self.blame(Harm::AnsweredLate);
        }
        self.outcome.borrow_mut().granted += 1;
        let ports: Vec<_> = plan.ports.into_iter().map(Some).chain(vec![None; choices]).collect();
        if let Err(Some(_)) = self.create(&plan.write.name, &ports).await {
            self.blame(Harm::DeployFailed);
        }
    }

    fn fault(&self) -> Fault {
        if self.faults_left.get() == 0 || self.below(4) > 0 {
            return Fault::None;
        }
        let faults = [Fault::Unsent, Fault::ConnectionLost, Fault::ReplyLost, Fault::ReplyHangs];
        let fault = faults[usize::from(self.below(4))];
        // After a second hang, strangers may have stopped waiting.
        self.faults_left.set(if fault == Fault::ReplyHangs {
            0
        } else {
            self.faults_left.get() - 1
        });
        fault
    }

    /// The apiserver goes on with a call whatever becomes of the caller.
    async fn call(self: &Rc<Self>, n: u16, action: Action) -> Happened {
        let limit = match action {
            Action::Delete(_, limit) | Action::Hold(_, limit) | Action::Read(limit) => limit,
            _ if self.flaw == Some(Flaw::MoveAbandoned) => 3 * self.api.trip,
            _ => deadlines::PORT_WRITE,
        };
        let fault = match self.fault() {
            Fault::Unsent => return Happened::Failed,
            // That takes a network that is down, and strangers with it.
            Fault::ReplyHangs if matches!(action, Action::Move(_)) => Fault::ReplyLost,
            fault => fault,
        };
        let (lost, hung_up) = (fault == Fault::ConnectionLost, Rc::new(Cell::new(false)));
        let served = self.clone().serve(n, action, lost, hung_up.clone());
        let mut served = self.spawner.spawn_local_with_handle(served).unwrap();
        let reply = async {
            match fault {
                Fault::ConnectionLost => self.pause(8).await,
                Fault::ReplyHangs => std::future::pending().await,
                Fault::ReplyLost => drop((&mut served).await),
                _ => return (&mut served).await,
            }
            Err(None)
        };
        let happened = match select(Box::pin(reply), Box::pin(self.clock.sleep(limit))).await {
            Either::Left((Ok(()), _)) => Happened::Done,
            Either::Left((Err(Some(port)), _)) => Happened::Refused(port),
            _ => Happened::Failed,
        };
        hung_up.set(true);
        served.forget();
        happened
    }

    async fn serve(
        self: Rc<Self>,
        n: u16,
        action: Action,
        lost: bool,
        hung_up: Rc<Cell<bool>>,
    ) -> Result<(), Refusal> {
        let is_cut = || self.crashed.get() || hung_up.get();
        match action {
            Action::Delete(hold, _) => {
                let name = format!("{n}/{}", hold.number().unwrap());
                if self.flaw == Some(Flaw::HoldsEmptiedByUpdate) {
                    self.api.update(&name, |_| Vec::new(), is_cut).await?;
                }
                self.api.delete(&name, is_cut).await
            }
            Action::Hold(new, _) => {
                let ports: Vec<_> = new.ports.into_iter().map(Some).collect();
                self.api.create(&format!("{n}/{}", new.number), &ports, is_cut).await
            }
            Action::Move(changes) => {
                let change =
                    |ports: &[u16]| ports.iter().map(|port| changes.applied_to(*port)).collect();
                let result = self.api.update(&format!("{n}/np"), change, is_cut).await;
                self.outcome.borrow_mut().moved += u64::from(result.is_ok());
                let is_excused = result == Err(None) && (lost || self.crashed.get());
                self.moves_cut.set(self.moves_cut.get() + usize::from(is_excused));
                result
            }
            _ => {
                self.clock.sleep(deadlines::RETRY + self.api.trip).await;
                Ok(())
            }
        }
    }
}
