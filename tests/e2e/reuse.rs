//! The testbed's own putting back of a control plane.

use crate::testbed::*;

#[tokio::test]
async fn a_plane_that_cannot_stay_as_it_was_is_given_up() {
    let site = Site::start("30000-30999").await;
    let plane = site.plane.as_ref().unwrap();
    site.until_served("/apis/apiregistration.k8s.io/v1/apiservices/v1alpha1.akash.network").await;
    let mut early = plane.contents().await;
    early.retain(|key, _| !key.contains("/apiservices/") || !key.ends_with(".akash.network"));
    // A round can end before the apiserver has registered them again.
    until("it is given up", || async { when(put_back(plane, &early).await, |is_back| !is_back) })
        .await;
}
