//! Control planes that tests have finished with. To put one back as it was takes a moment, and to
//! start one takes seconds of both cores.

use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut},
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use super::*;

/// Each takes some hundred MB.
const MOST_IDLE: usize = 10;

static IS_MEASURING: AtomicBool = AtomicBool::new(false);

/// `clean` may be from a moment before a controller had finished, as with the APIService of a CRD
/// that is served already. It would finish again after every round.
const MOST_ROUNDS: usize = 10;

/// What etcd has, by key.
pub type Contents = BTreeMap<String, Vec<u8>>;

struct Clean {
    settings: Settings,
    has_crds: bool,
    contents: Contents,
}

static IDLE: Mutex<Vec<(Plane, Clean)>> = Mutex::new(Vec::new());

/// The settings and `has_crds` of each plane that a test has asked for.
static ASKED: Mutex<Vec<(Settings, bool)>> = Mutex::new(Vec::new());

impl Clean {
    fn fits(&self, settings: &Settings, has_crds: bool) -> bool {
        self.settings == *settings && self.has_crds == has_crds
    }

    /// Many tests have a range of their own, and no other test would use their plane.
    fn is_in_demand(&self) -> bool {
        let asked = ASKED.lock().unwrap();
        asked.iter().filter(|(settings, has_crds)| self.fits(settings, *has_crds)).count() > 1
    }
}

/// For benchmarks: an idle plane takes its share of the cores, and a used one has a history.
pub fn share_no_planes() {
    IS_MEASURING.store(true, Relaxed);
}

impl Settings {
    /// Whether such a plane goes from one test to the next. A test with a relay reads the table of
    /// ports, which an older apiserver may mend under it. An audit log would show the writes of
    /// earlier tests.
    pub(super) fn is_shared(&self) -> bool {
        !(self.relayed || self.on_a_node || self.audited || IS_MEASURING.load(Relaxed))
    }
}

/// A plane that one test has to itself.
pub struct Lent {
    plane: Option<Plane>,
    /// `None` if it is not to be used again.
    clean: Option<Clean>,
}

impl Lent {
    pub async fn new(settings: Settings) -> Self {
        Self { plane: Some(Plane::start(settings).await), clean: None }
    }

    /// One that is as it was when [`Self::share`] was called.
    pub async fn used(settings: &Settings, has_crds: bool) -> Option<Self> {
        ASKED.lock().unwrap().push((settings.clone(), has_crds));
        let fits = |(_, clean): &mut (Plane, Clean)| clean.fits(settings, has_crds);
        loop {
            let (plane, clean) = IDLE.lock().unwrap().extract_if(.., fits).next()?;
            if put_back(&plane, &clean.contents).await {
                return Some(Self { plane: Some(plane), clean: Some(clean) });
            }
        }
    }

    pub async fn share(&mut self, has_crds: bool) {
        if self.settings.is_shared() {
            let settings = self.settings.clone();
            let contents = self.contents().await;
            self.clean = Some(Clean { settings, has_crds, contents });
        }
    }
}

/// What the control plane keeps for itself, and would only write again.
fn is_its_own(key: &str, clean: &Contents) -> bool {
    let parts = Vec::from_iter(key.split('/').skip(2));
    match parts[..] {
        ["serviceaccounts", namespace, "default"] => {
            clean.contains_key(&format!("/registry/namespaces/{namespace}"))
        }
        [
            "masterleases" | "peerserverleases" | "flowschemas" | "prioritylevelconfigurations",
            ..,
        ] => true,
        _ => parts.get(1).is_some_and(|namespace| namespace.starts_with("kube-")),
    }
}

/// Writes to etcd itself, so that no finalizer or controller is waited for. Says whether it could.
pub async fn put_back(plane: &Plane, clean: &Contents) -> bool {
    let kube = Kube::new(&plane.kubeconfig).await;
    // The namespace controller may be emptying it, and would go on in the next test's of that name.
    let is_closing = |namespace: &serde_json::Value| namespace["status"]["phase"] != "Active";
    if kube.list(NAMESPACES).await.iter().any(is_closing) {
        return false;
    }
    let mut rounds = 0;
    loop {
        let found = plane.contents().await;
        let mut keys = Vec::from_iter(found.keys().chain(clean.keys()));
        keys.retain(|key| found.get(*key) != clean.get(*key) && !is_its_own(key, clean));
        if keys.is_empty() {
            break;
        }
        rounds += 1;
        if rounds > MOST_ROUNDS {
            eprintln!("a control plane is not used again, as it keeps writing {keys:?}");
            return false;
        }
        for key in keys {
            match clean.get(key) {
                Some(value) => plane.write_key(key, value).await,
                None => plane.delete_key(key).await,
            }
        }
    }
    // A write that takes a port makes the apiserver read its table again.
    let port = plane.first_port();
    let refusal = kube.post(STRANGERS, &stranger("twice", &[port, port])).await.unwrap_err();
    assert!(refusal.message.contains("spec.ports[1]"), "{refusal:?}");
    let crds = || async { kube.get(RESERVATIONS).await.is_ok() };
    let has_ours = clean.keys().any(|key| key.ends_with("/portreservations.akash.network"));
    until("it serves what it did", || async { when(crds().await, |serves| *serves == has_ours) })
        .await;
    true
}

impl Deref for Lent {
    type Target = Plane;

    fn deref(&self) -> &Plane {
        self.plane.as_ref().unwrap()
    }
}

impl DerefMut for Lent {
    /// A plane that is changed is not used again.
    fn deref_mut(&mut self) -> &mut Plane {
        self.clean = None;
        self.plane.as_mut().unwrap()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let clean =
            self.clean.take().filter(|clean| clean.is_in_demand() && !std::thread::panicking());
        if let Some(used) = self.plane.take().zip(clean) {
            let mut idle = IDLE.lock().unwrap();
            idle.push(used);
            let oldest = (idle.len() > MOST_IDLE).then(|| idle.remove(0));
            drop((idle, oldest));
        }
    }
}
