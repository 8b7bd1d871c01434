//! Whether a pod's replacement could run on the pod's own node. Other nodes are not counted on,
//! because they may have no room.

use k8s_openapi::api::core::v1::{NodeSelectorRequirement, Taint, Toleration};

use crate::{
    model::pods::{Node, Obstacle, Placement},
    world::store::Store,
};

/// `None` if nothing is in the way. A node that is gone counts as not Ready.
pub fn obstacle(placement: &Placement, nodes: &Store<Node>) -> Option<Obstacle> {
    let Some(node) = nodes.get(placement.node.as_ref()?) else { return Some(Obstacle::NotReady) };
    let is_tolerated = |taint| placement.tolerations.iter().any(|one| tolerates(one, taint));
    let has_label = |(key, value)| node.labels.get(key) == Some(value);
    let meets_term = |term: &Vec<_>| term.iter().all(|requirement| meets(node, requirement));
    let has_labels = placement.node_selector.iter().all(has_label)
        && (placement.affinity.is_empty() || placement.affinity.iter().any(meets_term));
    let checks = [
        (!node.is_cordoned, Obstacle::Cordoned),
        (node.is_ready, Obstacle::NotReady),
        (node.taints.iter().all(is_tolerated), Obstacle::Tainted),
        (has_labels, Obstacle::LabelMissing),
    ];
    checks.into_iter().find(|(passes, _)| !passes).map(|(_, obstacle)| obstacle)
}

/// An empty key or effect matches all.
fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let text = |field: &Option<String>| field.clone().unwrap_or_default();
    let matches = |field, wanted: &str| [String::new(), wanted.to_owned()].contains(&text(field));
    let takes_value =
        text(&toleration.operator) == "Exists" || text(&toleration.value) == text(&taint.value);
    matches(&toleration.key, &taint.key)
        && matches(&toleration.effect, &taint.effect)
        && takes_value
}

fn meets(node: &Node, requirement: &NodeSelectorRequirement) -> bool {
    let label = node.labels.get(&requirement.key);
    let values = requirement.values.as_deref().unwrap_or_default();
    let is_listed = label.is_some_and(|label| values.contains(label));
    let number = |text: Option<&String>| text?.parse::<i64>().ok();
    let numbers = number(label).zip(number(values.first()));
    match requirement.operator.as_str() {
        "In" => is_listed,
        "NotIn" => !is_listed,
        "Exists" => label.is_some(),
        "DoesNotExist" => label.is_none(),
        "Gt" => numbers.is_some_and(|(label, bound)| label > bound),
        "Lt" => numbers.is_some_and(|(label, bound)| label < bound),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::testing::scenes::nodes;

    #[test]
    fn a_successor_needs_a_ready_node_with_its_labels_and_no_taint_that_it_does_not_tolerate() {
        let labels = [("akash.network".to_owned(), "true".to_owned())];
        let good = Node { is_ready: true, labels: labels.into(), ..Node::default() };
        let taint = |key| from_value(json!({"key": key, "value": "a", "effect": "NoSchedule"}));
        let tainted = |key| Node { taints: vec![taint(key).unwrap()], ..good.clone() };
        let required = json!([[{"key": "akash.network", "operator": "In", "values": ["true"]}]]);
        let tolerated =
            json!([{"key": "gpu", "operator": "Exists"}, {"key": "disk", "value": "b"}]);
        let placement = Placement {
            node: Some("node".into()),
            affinity: from_value(required).unwrap(),
            tolerations: from_value(tolerated).unwrap(),
            ..Placement::default()
        };
        for (node, expected) in [
            (Some(good.clone()), None),
            (None, Some(Obstacle::NotReady)),
            (Some(Node { is_ready: false, ..good.clone() }), Some(Obstacle::NotReady)),
            (Some(Node { is_cordoned: true, ..good.clone() }), Some(Obstacle::Cordoned)),
            (Some(tainted("gpu")), None),
            (Some(tainted("disk")), Some(Obstacle::Tainted)),
            (Some(tainted("other")), Some(Obstacle::Tainted)),
            (Some(Node { labels: [].into(), ..good.clone() }), Some(Obstacle::LabelMissing)),
        ] {
            assert_eq!(obstacle(&placement, &nodes(node.clone())), expected, "{node:?}");
        }
        assert_eq!(obstacle(&Placement::default(), &nodes(None)), None);
    }
}
