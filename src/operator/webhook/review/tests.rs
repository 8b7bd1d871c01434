use super::*;
use crate::{
    akash::{
        id::tests::bid,
        layout::{Pair, Protocol},
        variables::{IP, PUBLIC_HOSTNAME},
    },
    contract::{
        intent::Intent,
        metadata::{IP_VARIABLES, TOLD},
    },
    rules::admit::grant::Granted,
    testing::arbitrary::{seeded, spoiled_json},
};

fn review(kind: &str, spec: Value) -> Value {
    let metadata = json!({"name": "web-np", "namespace": bid(1).lease_name(), "labels": {SERVICE_LABEL: "web"}});
    let request = json!({
        "uid": "1",
        "kind": {"group": "", "version": "v1", "kind": kind},
        "resource": {"group": "", "version": "v1", "resource": kind.to_lowercase() + "s"},
        "operation": "CREATE",
        "userInfo": {},
        "dryRun": true,
        "object": {"metadata": metadata, "spec": spec},
    });
    json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request})
}

fn service() -> Value {
    let port =
        |name, port| json!({"name": name, "port": port, "targetPort": port, "protocol": "TCP"});
    review("Service", json!({"type": "NodePort", "ports": [port("0-1", 1), port("1-2", 2)]}))
}

fn foreign() -> Value {
    let mut review = service();
    review["request"]["dryRun"] = json!(false);
    review["request"]["object"]["metadata"]["namespace"] = json!("default");
    review
}

fn pod() -> Value {
    let env = json!([{"name": PUBLIC_HOSTNAME, "value": "host"}, {"name": "A", "value": "mine"}]);
    review(
        "Pod",
        json!({"containers": [{"name": "sidecar"}, {"name": "web", "env": env, "args": ["$AKASH_EXTERNAL_IP"]}]}),
    )
}

/// The object as the apiserver would have it after our reply. `None` if the review is unreadable.
fn admitted(request: &Value) -> Option<Value> {
    let review = Review::of(serde_json::from_str(&request.to_string()).ok()?)?;
    let answer = match review.question(true) {
        Some(Question::Pod(_)) => {
            let ports = vec![("A".into(), 1), ("B".into(), 2)];
            let ips = vec![(IP.into(), [192, 0, 2, 1].into())];
            Answer::Pod(Variables { ports, ips, complete: true })
        }
        Some(Question::Service(_)) => {
            let pair = Some(Pair { index: 2, container_port: 9, protocol: Protocol::Udp });
            let entries = vec![
                Granted::default(),
                Granted { node_port: Some(30100), pair, target_ports: [Some(30100); 2] },
            ];
            Answer::Service(Grant {
                entries,
                promised: vec![30100],
                version: Some(7),
                intent: Intent::parse(r#"{"ports":[{"port":2,"containerPort":2}]}"#),
            })
        }
        Some(Question::Other(write)) => Answer::Ports((30100..).take(write.gaps).collect()),
        _ => Answer::Unchanged,
    };
    let response = review.reply(&answer)["response"].take();
    let mut object = request["request"]["object"].clone();
    assert_eq!(response["allowed"], true);
    if let Some(patch) = response["patch"].as_str() {
        let patch = data_encoding::BASE64.decode(patch.as_bytes()).unwrap();
        let patch: json_patch::Patch = serde_json::from_slice(&patch).unwrap();
        json_patch::patch(&mut object, &patch)
            .expect("a patch that does not apply fails the request");
    }
    Some(object)
}

#[test]
fn numbered_entries_go_first_and_only_the_tenants_container_gets_variables() {
    let service = admitted(&service()).unwrap();
    let names: Vec<_> =
        service["spec"]["ports"].as_array().unwrap().iter().map(|port| &port["name"]).collect();
    assert_eq!(names, ["1-2", "2-2", "0-1"]);

    let pod = admitted(&pod()).unwrap();
    let containers = &pod["spec"]["containers"];
    let values = containers[1]["env"].as_array().unwrap().iter().map(|one| &one["value"]);
    assert_eq!(Vec::from_iter(values), ["host", "2", "192.0.2.1", "host", "mine"]);
    assert_eq!(containers[0], json!({"name": "sidecar"}));
    assert_eq!(pod["metadata"]["annotations"][TOLD], "AKASH_EXTERNAL_IP=192.0.2.1");

    let mut again = self::pod();
    again["request"]["object"] = pod.clone();
    assert_eq!(admitted(&again), Some(pod), "a second call changes nothing");
}

#[test]
fn a_second_call_adds_to_the_ip_variables_of_the_first() {
    let mut request = pod();
    request["request"]["object"]["metadata"]["annotations"] =
        json!({IP_VARIABLES: "AKASH_EXTERNAL_IP_GAME"});
    let annotations = &admitted(&request).unwrap()["metadata"]["annotations"];
    assert_eq!(annotations[IP_VARIABLES], "AKASH_EXTERNAL_IP_GAME,AKASH_EXTERNAL_IP");
}

proptest::proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_review_is_allowed_with_a_patch_that_applies(service in spoiled_json(service()), foreign in spoiled_json(foreign()), pod in spoiled_json(pod())) {
        for request in [service, foreign, pod] {
            let kept_its_name = |object: Value| object["metadata"]["name"] == request["request"]["object"]["metadata"]["name"];
            assert!(admitted(&request).is_none_or(kept_its_name));
        }
    }
}
