//! Works out which ports a write of a Service gets, and commits the proposal once it is final.

use super::{
    fill::{self, Choice, Denial, Need},
    grant::{Draft, Grant},
    request::{Request, ServiceWrite, Write},
};
use crate::{
    akash::id::LeaseName,
    model::{
        deadlines,
        memory::InFlightWrite,
        policy::Policy,
        slots::{self, Slot},
        time::{later, span},
    },
    rules::contest::contested,
    world::{
        World,
        ledger::{
            Kind, Taker, Use, Writer,
            choice::{Lane, Preference},
        },
    },
};

/// What to write into a Service.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Proposal {
    /// `None` unless the Service belongs to a known lease.
    pub grant: Option<Grant>,
    /// The ports that we give the write. Without a grant, the list has one port for each NodePort
    /// that the write leaves unset, or is empty if the choice is left to the apiserver.
    pub ports: Vec<u16>,
    /// `None` for a dry run.
    effect: Option<Effect>,
}

/// What the replica must remember once it has answered.
#[derive(Clone, Debug, PartialEq)]
struct Effect {
    writer: Writer,
    /// The ports that the write asks for by number.
    named: Vec<u16>,
    /// The open bids that are preempted, each with the ports that the write could use.
    victims: Vec<(LeaseName, Vec<u16>)>,
    lease_write: Option<(LeaseName, InFlightWrite)>,
}

impl Proposal {
    /// The proposal's ports, except those that were promised to the lease.
    pub fn filled(&self) -> impl Iterator<Item = u16> {
        let is_promised = |port: &u16| self.grant.iter().any(|grant| grant.promised.contains(port));
        self.ports.iter().copied().filter(move |port| !is_promised(port))
    }

    /// Whether the write belongs to no lease, and could race with another write for a port.
    pub fn is_a_neighbours_race(&self, world: &World) -> bool {
        self.effect.as_ref().is_some_and(|Effect { writer, .. }| {
            writer.kind == Kind::NoLease && world.ledger().may_race(*writer, &self.ports, world.now)
        })
    }

    /// Notes the ports as in flight, so that other writes avoid them, and queues the preempted bids
    /// for a reconcile.
    pub fn commit(&self, world: &mut World, policy: &Policy) {
        let Some(Effect { writer, named, victims, lease_write }) = &self.effect else { return };
        let taken = [&self.ports[..], named].concat();
        let preempted = Vec::from_iter(victims.iter().flat_map(|(_, ports)| ports).copied());
        world.note_in_flight(*writer, &taken, &preempted, policy.in_flight_timeout);
        for (victim, _) in victims {
            world.update_and_wake(*victim, |_| ());
        }
        if let Some((lease, write)) = lease_write {
            world.update(*lease, |state| {
                state.memory.in_flight.retain(|earlier| earlier.service != write.service);
                state.memory.in_flight.push(write.clone());
            });
        }
    }
}

/// All that a proposal may depend on.
pub struct Proposer<'a> {
    pub world: &'a World,
    pub policy: &'a Policy,
    /// The ports that a dry run has refused during this admission.
    pub refused: &'a [u16],
    /// See [`Taker`].
    pub is_checked: bool,
    /// For this field and the next two, see [`Preference`].
    pub lane: Lane,
    pub seed: u64,
    pub may_miss_promises: bool,
}

impl Proposer<'_> {
    pub fn propose(&self, request: Request) -> Result<Proposal, Denial> {
        fill::check_named(request.write(), self.world.states(), self.world.ledger())?;
        let write = match request {
            Request::Other(write) => return self.for_other(write, write.is_leases),
            Request::Lease(write) => write,
        };
        let state = self.world.state(write.subject.lease);
        if let Some(draft) = Draft::of(write, state) {
            return self.for_lease(write, &draft);
        }
        let is_doomed = write.subject.is_known(state) && write.up_to_date(state).is_none();
        self.for_other(&write.plain, write.plain.is_leases && !is_doomed)
    }

    fn for_other(&self, write: &Write, may_preempt: bool) -> Result<Proposal, Denial> {
        if write.dry_run {
            return Ok(Proposal::default());
        }
        let kind = if may_preempt { Kind::LeaseOther } else { Kind::NoLease };
        let writer = self.writer(write, kind);
        let Choice { ports, victims } = self.choose(writer, write.gaps, &write.named, &[], &[])?;
        let effect = Effect { writer, named: write.named.clone(), victims, lease_write: None };
        Ok(Proposal { grant: None, ports, effect: Some(effect) })
    }

    fn for_lease(&self, write: &ServiceWrite, draft: &Draft) -> Result<Proposal, Denial> {
        let ServiceWrite { subject, plain, .. } = write;
        let writer = self.writer(plain, Kind::LeaseNodePort);
        let taker = Taker { writer, is_checked: self.is_checked };
        let is_its_own = self.own_port_test(subject.lease);
        let mut offers = Vec::new();
        // Each entry that needs a substitute, with the own port that the entry cannot safely have.
        let mut unserved = Vec::new();
        for (target, own_port) in draft.unfilled() {
            match own_port.filter(&is_its_own) {
                Some(port) if self.world.ledger().is_takeable_by(port, taker, self.world.now) => {
                    offers.push(Slot { port, target: Some(target) })
                }
                risky => unserved.push((target, risky)),
            }
        }
        if subject.dry_run {
            let grant = Some(draft.grant(&offers, self.policy));
            return Ok(Proposal { grant, ports: slots::ports(&offers), effect: None });
        }

        let taken = [slots::ports(&offers), plain.named.clone()].concat();
        let risky = Vec::from_iter(unserved.iter().filter_map(|(_, risky)| *risky));
        let choice = self.choose(writer, unserved.len(), &taken, &draft.spares(), &risky)?;
        let mut substitutes = choice.ports.iter().copied().filter(|port| !risky.contains(port));
        for (target, own_port) in unserved {
            let own_port = own_port.filter(|port| choice.ports.contains(port));
            let port = own_port.or_else(|| substitutes.next());
            offers.extend(port.map(|port| Slot { port, target: Some(target) }));
        }
        let grant = draft.grant(&offers, self.policy);
        let ports = slots::ports(&offers);

        // Record a slot only for an entry that has no promised port. If an entry was given a
        // substitute for its promised port, a repair will replace the substitute.
        offers.retain(|slot| slot.target.iter().all(|to| draft.promised_port(to).is_none()));
        let time = match ports.is_empty() {
            true => span(deadlines::PLAIN_IN_FLIGHT),
            false => self.policy.in_flight_timeout,
        };
        let in_flight = InFlightWrite {
            service: subject.service.clone(),
            slots: offers,
            replaces: draft.replaces(),
            until: later(self.world.now, time),
        };
        let effect = Effect {
            writer,
            named: plain.named.clone(),
            victims: choice.victims,
            lease_write: Some((subject.lease, in_flight)),
        };
        Ok(Proposal { grant: Some(grant), ports, effect: Some(effect) })
    }

    fn writer(&self, write: &Write, kind: Kind) -> Writer {
        match write.generated {
            true => Writer::unnamed(&write.namespace, &write.name, self.seed, kind),
            false => Writer::new(&write.namespace, &write.name, kind),
        }
    }

    /// Chooses `count` more ports. `taken` lists the ports that the write already has.
    fn choose(
        &self,
        writer: Writer,
        count: usize,
        taken: &[u16],
        spares: &[u16],
        risky: &[u16],
    ) -> Result<Choice, Denial> {
        let Self { world, is_checked, lane, seed, may_miss_promises, .. } = *self;
        let taker = Taker { writer, is_checked };
        let preference = Preference { taker, lane, seed, may_miss_promises };
        let except = &[taken, self.refused].concat();
        let need = Need { count, preference, except, spares, risky };
        fill::choose(need, world.states(), world.ledger(), world.now)
    }

    /// Returns a test of whether one of the lease's own ports is still the lease's to take: no
    /// other bid has the port, and no dry run of this admission has refused it.
    fn own_port_test(&self, lease: LeaseName) -> impl Fn(&u16) -> bool {
        let Self { world, refused, .. } = *self;
        let ledger = world.ledger();
        let state = world.state(lease);
        let contested = contested(world, lease, self.policy, world.now);
        let claims = state.claims();
        move |&port| {
            let is_its_own = match state.promises(port) {
                true => contested.iter().all(|(other, _)| *other != port),
                false => ledger.uses(port, Use::Promise) == u16::from(claims.contains(&port)),
            };
            // A dry run accepts a port outside the cluster's range, so write no port until that
            // range is known.
            is_its_own && ledger.cluster_range().is_some() && !refused.contains(&port)
        }
    }
}
