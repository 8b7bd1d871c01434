//! The webhook's certificate.

use std::collections::HashSet;

use serde_json::{Value, json};

use crate::testbed::*;

const RANGE: &str = "30000-30009";
const OWN_SECRET: &str = "/api/v1/namespaces/default/secrets/akash-port-operator-tls";

/// The certificate that a new connection is given, if `bundle` (in base64) vouches for it.
async fn served(operator: &Operator, bundle: &Value) -> Result<Vec<u8>, String> {
    let pem = data_encoding::BASE64.decode(bundle.as_str().unwrap().as_bytes()).unwrap();
    let roots = reqwest::Certificate::from_pem_bundle(&pem).unwrap();
    let client =
        reqwest::Client::builder().no_proxy().tls_certs_only(roots).tls_info(true).build().unwrap();
    let response =
        client.get(format!("https://127.0.0.1:{}", operator.launch.webhook)).send().await;
    let response = response.map_err(|error| format!("{error:?}"))?;
    Ok(response
        .extensions()
        .get::<reqwest::tls::TlsInfo>()
        .unwrap()
        .peer_certificate()
        .unwrap()
        .to_vec())
}

async fn bundle(site: &Site) -> Value {
    let mut config = site.kube.get(&format!("{WEBHOOKS}/akash-port-operator")).await.unwrap();
    config["webhooks"][0]["clientConfig"]["caBundle"].take()
}

#[tokio::test]
async fn the_certificate_is_renewed_with_no_failed_admission() {
    let site = Site::start(RANGE).await;
    let operator =
        site.operator(RANGE).with_webhooks().args(&["--tls-lifetime", "16s"]).start(&site).await;
    let certificates = std::sync::Mutex::new(HashSet::new());
    until("it has been renewed twice", || async {
        assert!(site.webhook_answers().await);
        // The apiserver keeps its connections open, so each round also shakes hands anew.
        let certificate = served(&operator, &bundle(&site).await).await.unwrap();
        let mut certificates = certificates.lock().unwrap();
        certificates.insert(certificate);
        when(certificates.len(), |count| *count == 3)
    })
    .await;
    site.check().await;
}

#[tokio::test]
async fn the_certificate_outlasts_a_restart_and_a_spoiled_bundle_or_secret_is_put_right() {
    let site = Site::start(RANGE).await;
    let operator = site.operator(RANGE).with_webhooks().start(&site).await;
    let trusted = bundle(&site).await;
    let secret = site.kube.get(OWN_SECRET).await.unwrap();
    let certificate = served(&operator, &trusted).await.unwrap();
    let operator = operator.restart(&site).await;
    assert_eq!(served(&operator, &trusted).await.unwrap(), certificate);
    assert_eq!(site.kube.get(OWN_SECRET).await.unwrap(), secret);

    let config = format!("{WEBHOOKS}/akash-port-operator");
    let spoil = json!([{"op": "remove", "path": "/webhooks/0/clientConfig/caBundle"}]);
    site.kube.patch(&config, &spoil).await.unwrap();
    site.until(&config, |config| config["webhooks"][0]["clientConfig"]["caBundle"] == trusted)
        .await;
    site.kube.delete(OWN_SECRET).await.unwrap();
    site.until(OWN_SECRET, |again| again["data"] == secret["data"]).await;
    site.until_webhook_answers().await;
    site.check().await;
}

#[tokio::test]
async fn mounted_files_are_served_and_reloaded_but_not_while_they_do_not_match() {
    let site = Site::start(RANGE).await;
    let [old, new] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    site.sandbox.write("tls.crt", old.cert.pem());
    let key = site.sandbox.write("tls.key", new.signing_key.serialize_pem());
    let certificate = site.sandbox.folder.join("tls.crt");
    let files =
        ["--tls-cert-file", certificate.to_str().unwrap(), "--tls-key-file", key.to_str().unwrap()];
    let launch = site.operator(RANGE).with_webhooks().args(&files);
    run(launch.command(), b"").await.refused("not a pair");

    site.sandbox.write("tls.key", old.signing_key.serialize_pem());
    let operator = launch.start(&site).await;
    site.sandbox.write("tls.crt", new.cert.pem());
    until("it warns", || async { when(operator.process.log(), |log| log.contains("not a pair")) })
        .await;
    assert_eq!(served(&operator, &bundle(&site).await).await.unwrap(), old.cert.der().to_vec());

    site.sandbox.write("tls.key", new.signing_key.serialize_pem());
    let is_new = |served: &Result<Vec<u8>, String>| served.as_deref() == Ok(new.cert.der());
    until("it reloads", || async { when(served(&operator, &bundle(&site).await).await, is_new) })
        .await
        .ok();
    site.until_webhook_answers().await;
    site.check().await;
}

#[tokio::test]
async fn in_a_roll_onto_another_ca_both_replicas_stay_trusted_and_the_bundle_comes_to_rest() {
    let site = Site::with_chart(&[]).await;
    let pods = Pods::new(&site).await;
    let name = "akash-port-operator-webhook.akash-services.svc".to_owned();
    let mut replicas = vec![pods.start(&site).await];
    let mut authorities = Vec::new();
    for number in 0..2 {
        let identity = rcgen::generate_simple_self_signed([name.clone()]).unwrap();
        site.sandbox.write(&format!("{number}.crt"), identity.cert.pem());
        site.sandbox.write(&format!("{number}.key"), identity.signing_key.serialize_pem());
        let files = format!(
            "--tls-cert-file={number}.crt --tls-key-file={number}.key --tls-ca-file={number}.crt"
        );
        let launch = pods.launch(&site).await.args(&Vec::from_iter(files.split(' ')));
        replicas.push(launch.start(&site).await);
        authorities.push(identity.cert.pem());
    }

    let config = format!("{WEBHOOKS}/akash-port-operator");
    let at_rest = site.kube.get(&config).await.unwrap();
    let trusted = bundle(&site).await;
    let trusted = data_encoding::BASE64.decode(trusted.as_str().unwrap().as_bytes()).unwrap();
    let trusted = String::from_utf8(trusted).unwrap();
    assert_eq!(trusted.matches("BEGIN CERTIFICATE").count(), 3);
    assert!(authorities.iter().all(|authority| trusted.contains(authority)));
    // Each replica that stops sends the apiserver to one with another CA.
    while replicas.len() > 1 {
        replicas.remove(0).stop().await;
        site.until_webhook_answers().await;
    }
    assert_eq!(site.kube.get(&config).await.unwrap(), at_rest);
    site.check().await;
}
