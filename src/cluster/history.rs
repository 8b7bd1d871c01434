//! The history's pages, as ConfigMaps in the one namespace that is ours alone.

use jiff::Timestamp;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{
    Api, ResourceExt,
    api::{DeleteParams, ListParams, ObjectMeta},
};

use super::{
    Cluster,
    error::{Error, call},
    write::post_params,
};
use crate::{contract::metadata::HISTORY, model::history::Page};

const PREFIX: &str = "history-";
const ENTRY: &str = "leases.jsonl";

fn pages_api(cluster: &Cluster) -> Api<ConfigMap> {
    Api::namespaced(cluster.client.clone(), &cluster.scope.work_namespace)
}

/// Each page's number and the time of its last record, sorted by number.
pub async fn pages(cluster: &Cluster) -> Result<Vec<(u64, Timestamp)>, Error> {
    let all =
        call(pages_api(cluster).list_metadata(&ListParams::default().labels(HISTORY))).await?;
    let mut pages = Vec::from_iter(all.iter().filter_map(|page| {
        let last = page.annotations().get(HISTORY).and_then(|time| time.parse().ok());
        Some((page.name_any().strip_prefix(PREFIX)?.parse().ok()?, last.unwrap_or_default()))
    }));
    pages.sort_unstable();
    Ok(pages)
}

/// A page that has been deleted reads as empty.
pub async fn page(cluster: &Cluster, number: u64) -> Result<Page, Error> {
    let found =
        call(pages_api(cluster).get_opt(&format!("{PREFIX}{number}"))).await?.unwrap_or_default();
    let text = found.data.and_then(|mut data| data.remove(ENTRY)).unwrap_or_default();
    Ok(Page { number, text, version: found.metadata.resource_version })
}

/// The pages in what `kubectl get configmaps -o yaml` prints.
pub fn saved_pages(file: &[u8]) -> Result<Vec<Page>, serde_yaml::Error> {
    #[derive(serde::Deserialize)]
    struct List {
        items: Vec<ConfigMap>,
    }
    let list: List = serde_yaml::from_slice(file)?;
    let texts = list.items.into_iter().filter_map(|page| page.data?.remove(ENTRY));
    Ok(texts.map(|text| Page { text, ..Page::default() }).collect())
}

pub async fn write_page(cluster: &Cluster, page: &mut Page) -> Result<(), Error> {
    let name = format!("{PREFIX}{}", page.number);
    let metadata = ObjectMeta {
        name: Some(name.clone()),
        resource_version: page.version.clone(),
        labels: Some([(HISTORY.into(), "true".into())].into()),
        annotations: Some([(HISTORY.into(), Timestamp::now().to_string())].into()),
        ..ObjectMeta::default()
    };
    let data = Some([(ENTRY.into(), page.text.clone())].into());
    let new = ConfigMap { metadata, data, ..ConfigMap::default() };
    let written = match page.version {
        Some(_) => call(pages_api(cluster).replace(&name, &post_params(), &new)).await?,
        None => call(pages_api(cluster).create(&post_params(), &new)).await?,
    };
    page.version = written.metadata.resource_version;
    Ok(())
}

pub async fn delete_page(cluster: &Cluster, number: u64) -> Result<(), Error> {
    call(pages_api(cluster).delete(&format!("{PREFIX}{number}"), &DeleteParams::default()))
        .await
        .map(drop)
}
