//! Decides a Service's ports and marks them in one edit, so that no two writes are given one port.

use fastrand::Rng;

use super::{
    fill::{self, Choice, Denial, Need},
    grant::{Draft, Grant},
    request::{ServiceWrite, Write},
};
use crate::{
    akash::id::LeaseName,
    model::{
        deadlines,
        memory::LandingWrite,
        policy::Policy,
        range::PortRange,
        slots::{self, Slot},
        time::{later, span},
    },
    rules::contest::contested,
    world::{
        World,
        ledger::{Kind, Use, Writer},
    },
};

/// What to write into a Service.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Admitted {
    /// `None` unless it is the Service of a known lease.
    pub grant: Option<Grant>,
    /// The ports that the write newly takes. Without a grant, one for each that the write leaves open, or none.
    pub ports: Vec<u16>,
    /// Those of a lease's `ports` that were given to another write too, which has probably failed.
    pub in_doubt: Vec<u16>,
    landing: Option<LandingWrite>,
}

impl Admitted {
    /// Until this is the answer, no pod is told of its ports and no status lists them.
    pub fn note_answered(&self, world: &mut World, lease: LeaseName) {
        world.update(lease, |state| state.memory.landings.extend(self.landing.clone()));
    }

    /// Whether it takes a port of `range` that was not promised to it.
    pub fn fills_from(&self, range: &PortRange) -> bool {
        let is_promised = |port| self.grant.iter().any(|grant| grant.promised.contains(port));
        self.ports.iter().any(|port| range.contains(*port) && !is_promised(port))
    }

    /// Whether it takes a port of another bid, which does not give way.
    pub fn breaks_a_promise(&self, write: &Write, world: &World) -> bool {
        let mut others = world.states().filter(|(name, _)| name.as_str() != write.namespace);
        others.any(|(_, bid)| !bid.gives_way() && self.ports.iter().any(|port| bid.promises(*port)))
    }
}

/// `refused` has the ports that the apiserver would not give to this very write, or might not.
pub fn admit_other(
    world: &mut World,
    write: &Write,
    refused: &[u16],
    policy: &Policy,
    rng: &mut Rng,
) -> Result<Admitted, Denial> {
    fill::check_named(write, world.states(), world.ledger())?;
    if write.dry_run {
        return Ok(Admitted::default());
    }
    let kind = if write.is_leases { Kind::LeaseOther } else { Kind::NoLease };
    let (writer, except) = (write.writer(kind), [&write.named, refused].concat());
    world.soften_marks(writer);
    let need = Need { count: write.gaps, kind, except: &except, spares: &[] };
    let choice = fill::choose(need, world.states(), world.ledger(), world.now, rng)?;
    let in_doubt = in_doubt(world, writer, &choice.ports);
    note_write(world, writer, &write.named, &choice, policy);
    Ok(Admitted { grant: None, ports: choice.ports, in_doubt, landing: None })
}

pub fn admit_lease(
    world: &mut World,
    write: &ServiceWrite,
    refused: &[u16],
    policy: &Policy,
    rng: &mut Rng,
) -> Result<Admitted, Denial> {
    let ServiceWrite { subject, plain, .. } = write;
    let writer = plain.writer(Kind::LeaseNodePort);
    if !subject.dry_run {
        // An earlier try at this write has failed, if there was one.
        world.soften_marks(writer);
        world.update(subject.lease, |state| {
            state.memory.landings.retain(|landing| landing.service != subject.service)
        });
    }
    let state = world.state(subject.lease);
    let Some(draft) = Draft::of(write, state) else {
        let is_doomed = subject.is_known(state) && write.up_to_date(state).is_none();
        let plain = Write { is_leases: plain.is_leases && !is_doomed, ..plain.clone() };
        return admit_other(world, &plain, refused, policy, rng);
    };
    fill::check_named(plain, world.states(), world.ledger())?;

    let is_writable = writable(world, write, writer, policy);
    let (mut offers, mut unserved) = (Vec::new(), Vec::new());
    for (target, own) in draft.unfilled() {
        match own.filter(|port| is_writable(port) && !refused.contains(port)) {
            Some(port) => offers.push(Slot { port, target: Some(target) }),
            None => unserved.push(target),
        }
    }
    drop(is_writable);
    if subject.dry_run {
        let (grant, ports) = (draft.grant(&offers, policy), slots::ports(&offers));
        return Ok(Admitted { grant: Some(grant), ports, ..Admitted::default() });
    }

    let (own, spares) = ([slots::ports(&offers), plain.named.clone()].concat(), draft.spares());
    let except = [&own, refused].concat();
    let need = Need { count: unserved.len(), kind: writer.kind, except: &except, spares: &spares };
    let choice = fill::choose(need, world.states(), world.ledger(), world.now, rng)?;
    let filled = choice.ports.iter().zip(unserved);
    offers.extend(filled.map(|(&port, target)| Slot { port, target: Some(target) }));
    let (grant, ports) = (draft.grant(&offers, policy), slots::ports(&offers));

    // A port that only stands in for a promised one does not become the entry's.
    offers.retain(|slot| slot.target.iter().all(|to| draft.promised_port(to).is_none()));
    let time = match ports.is_empty() {
        true => span(deadlines::PLAIN_LANDING),
        false => policy.landing_window,
    };
    let landing = LandingWrite {
        service: subject.service.clone(),
        slots: offers,
        replaces: draft.replaces(),
        until: later(world.now, time),
    };
    let in_doubt = in_doubt(world, writer, &ports);
    note_write(world, writer, &own, &choice, policy);
    Ok(Admitted { grant: Some(grant), ports, in_doubt, landing: Some(landing) })
}

/// Only a lease has something else to try: the ports of open bids.
fn in_doubt(world: &World, writer: Writer, ports: &[u16]) -> Vec<u16> {
    let is_so = |port: &u16| world.ledger().is_in_doubt(*port, writer, world.now);
    ports.iter().copied().filter(|port| writer.kind != Kind::NoLease && is_so(port)).collect()
}

/// Whether one of the lease's own ports can be written without the risk of a refusal.
fn writable(
    world: &World,
    write: &ServiceWrite,
    writer: Writer,
    policy: &Policy,
) -> impl Fn(&u16) -> bool {
    let (name, ledger) = (write.subject.lease, world.ledger());
    let (state, contested) = (world.state(name), contested(world, name, policy, world.now));
    let claims = state.claims();
    move |&port| {
        let is_its_own = match state.promises(port) {
            true => contested.iter().all(|(other, _)| *other != port),
            false => ledger.uses(port, Use::Promise) == u16::from(claims.contains(&port)),
        };
        // A dry run accepts a port outside the cluster's range, so that must be known.
        is_its_own
            && ledger.cluster_range().is_some()
            && ledger.is_takeable(port, Some(writer), world.now)
    }
}

/// Notes a write that is about to take the ports of `choice`, and those that it has `already`.
fn note_write(
    world: &mut World,
    writer: Writer,
    already: &[u16],
    choice: &Choice,
    policy: &Policy,
) {
    world.mark(&[already, &choice.ports].concat(), writer, policy.landing_window);
    for victim in &choice.victims {
        world.update_and_wake(*victim, |state| {
            state.memory.gave_way_at = state.reservation().map(|found| found.version)
        });
    }
}

#[cfg(test)]
mod tests;
