//! Kills the leader in the middle of a repair's write, and tries to take the port that this exposes.
//!
//! The apiserver takes a Service's new port, calls the validating webhooks, frees the old port, and
//! then stores the Service. So a validating webhook can hold the write at just the moment at which
//! a hang-up does most harm, however quick etcd is.

use std::sync::Arc;

use serde_json::json;
use tokio::sync::Notify;

use super::*;

pub const KILLS_IN_A_REPAIR: &str = "kills in a repair's write";
const REFUSED: &str = "creates on an exposed port that were refused";
const TAKEN_UNANSWERED: &str = "known limit: exposed ports taken by an unanswered write";

/// The service whose create no webhook of the operator's sees, so that it needs a repair.
const APP: &str = "unseen";
const SERVICE: &str = "unseen-np";
const VALIDATORS: &str = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations";

/// Hides the create of [`SERVICE`] from the operator, and returns the webhook that sees its updates.
pub async fn prepare(site: &Site) -> Hook {
    let expression =
        format!("request.operation != 'CREATE' || request.?name.orValue('') != '{SERVICE}'");
    let hidden = json!({"name": "is-not-hidden-by-the-soak", "expression": expression});
    for mut config in site.kube.list(WEBHOOKS).await {
        for webhook in config["webhooks"].as_array_mut().unwrap() {
            let conditions = items(&webhook["matchConditions"]).iter().chain([&hidden]);
            webhook["matchConditions"] = conditions.cloned().collect();
        }
        let path = format!("{WEBHOOKS}/{}", config["metadata"]["name"].as_str().unwrap());
        site.kube.put(&path, &config).await.unwrap();
    }

    let hook = Hook::serve().await;
    let webhook = json!({
        "name": "repairs.soak.example.com",
        "clientConfig": hook.client_config,
        "admissionReviewVersions": ["v1"],
        "failurePolicy": "Ignore",
        "sideEffects": "None",
        "timeoutSeconds": 30,
        "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "resources": ["services"], "operations": ["UPDATE"]}],
        "matchConditions": [{"name": "is-the-one", "expression": format!("request.name == '{SERVICE}'")}],
    });
    let config = json!({"metadata": {"name": "soak"}, "webhooks": [webhook]});
    site.kube.post(VALIDATORS, &config).await.unwrap();
    hook
}

/// Holds each write that moves a port until its caller hangs up, and tells when one has come.
fn hold_repairs(hook: &Hook) -> Arc<Notify> {
    let arrived = Arc::new(Notify::new());
    let signal = arrived.clone();
    hook.judge(move |request| {
        let moves_a_port = node_ports(&request["object"]) != node_ports(&request["oldObject"]);
        let is_repair = moves_a_port && request["dryRun"] != true;
        if is_repair {
            signal.notify_one();
        }
        async move { !is_repair || std::future::pending().await }
    });
    arrived
}

impl Soak {
    pub(super) async fn kill_leader_in_a_repair(&self, round: u64) {
        let bid = Bid::new(2 << 32 | round);
        let since = wall_clock();
        self.insist("POST", RESERVATIONS, Some(&bid.reservation(1))).await;
        let first_port = || async {
            let reservation = self.insist("GET", &bid.reservation_path(), None).await?;
            ports(&reservation).first().copied()
        };
        let promised = self.within(first_port).await.expect("the bid gets no port");
        // The operator does not repair onto a port that an earlier fault has leaked.
        if !self.site.port_table().await.taken.contains(&promised) {
            self.cut_repair_short(&bid, promised).await;
        }
        self.end(&bid, &[], since, "leases made for a repair").await;
    }

    async fn cut_repair_short(&self, bid: &Bid, promised: u16) {
        let mut service = self.provider.first_service(bid, &[app(APP).tcp(81, 0)]).await;
        // The operator and the apiserver use the lowest ports last, so no write in flight has this.
        let taken = self.site.port_table().await.taken;
        let live = self.mode.ranges()[0].clone().find(|port| !taken.contains(port)).unwrap();
        service["spec"]["ports"][0]["nodePort"] = json!(live);
        let owner = format!("{}/{SERVICE}", bid.namespace());
        self.expect_exposure(live, &owner);

        let leader = self.leader().await;
        let arrived = hold_repairs(&self.repair_hook);
        self.insist("POST", &bid.services_path(), Some(&service)).await;
        // An unanswered write may have taken the promised port, and then no repair comes.
        let has_come = tokio::time::timeout(Duration::from_secs(20), arrived.notified()).await;
        self.repair_hook.judge(|_| async { true });
        if has_come.is_err() {
            return;
        }
        self.expect_leak(promised);
        self.kill_replica(leader).await;
        self.count(KILLS_IN_A_REPAIR);

        // The apiserver's periodic check may have mended the table already.
        let deadline = Instant::now() + self.mode.longest_write();
        let has_ended = || async {
            let is_exposed = self.site.port_table().await.exposed().contains(&live);
            (is_exposed || Instant::now() > deadline).then_some(is_exposed)
        };
        if self.within(has_ended).await == Some(true) {
            self.try_to_take(live, &owner, bid.dseq).await;
        }
    }

    /// Creates a second Service on a live port that the apiserver takes to be free.
    async fn try_to_take(&self, port: u16, owner: &str, number: u64) {
        let name = format!("second-{number}");
        let reply = self.site.kube.post(STRANGERS, &stranger(&name, &[port])).await;
        let table = self.site.port_table().await;
        self.insist("DELETE", &format!("{STRANGERS}/{name}"), None).await;
        let is_still_live = table.live.contains(&(port, owner.to_owned()));
        let logged = || async {
            let mut audit = self.audit.borrow_mut();
            audit
                .writes()
                .iter()
                .find(|write| write.name == name && write.verb == "create")
                .cloned()
        };
        let write = self.within(logged).await.expect("the create is not in the audit log");
        let detail = format!("port {port} of {owner}: {write} {}", write.message);
        match reply {
            Ok(_) if !is_still_live => {}
            Ok(_) if write.is_unanswered => self.blame(TAKEN_UNANSWERED, detail),
            Ok(_) => self.blame(EXPOSED, detail),
            Err(error) if error.code == 422 && error.message.contains("already allocated") => {
                self.count(REFUSED);
            }
            Err(_) => self.blame("creates on an exposed port that failed otherwise", detail),
        }
    }
}
