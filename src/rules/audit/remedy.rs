//! What an admin should do about a finding of the checker.

use crate::contract::reason::Reason::{self, *};

/// What the advice depends on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setup {
    pub by_helm: bool,
    /// Some replica leads, answers, or has a running container.
    pub runs: bool,
    /// A pod that is made now would get its variables.
    pub pods_get_variables: bool,
}

pub fn remedy(reason: Reason, Setup { by_helm, runs, pods_get_variables }: Setup) -> String {
    let setting = |value: &str, flag: &str| match by_helm {
        true => format!("the chart's value {value}"),
        false => format!("--{flag}"),
    };
    let range = setting("portRange", "port-range");
    let again = if by_helm {
        "Run helm upgrade with your values again"
    } else {
        "Apply the operator's manifests again"
    };
    match reason {
        PortPromisedTwice | PortNotHeld | WrongPort | LeaseWithoutReservation | Overdue | PolicyMissing | NoLeader if !runs => {
            "Start the operator, or find out from its pods' logs why it has stopped.".into()
        }
        NoLeader => format!("It runs, and its log says why it cannot lead. {again} if it lacks a right."),
        WrongProvider => format!("Set {} to the address that the leases name.", setting("provider", "provider")),
        ManifestMissing => format!(
            "Set {} to the namespace of the provider's Manifests. If that is right, the provider has lost this lease: close it, and delete its namespace.",
            setting("manifestNamespace", "manifest-namespace")
        ),
        InsufficientPorts | Preempted => format!("Widen {range}, or shorten {}.", setting("bidTTL", "bid-ttl")),
        OwnerLimit => format!("Wait for that owner's other bids to end, or raise {}.", setting("limits.ownerPorts", "owner-port-limit")),
        OpenBidLimit => format!("Wait for other bids to end, or raise {}.", setting("limits.openBidShare", "open-bid-share")),
        PortInTheWay => "Free that port, or delete the reservation. `akash-ports pool PORT` says who has it.".into(),
        PortLost | RepairTooLate => "Tell the tenant its new ports. The command above then ends this finding.".into(),
        PodWithoutVariables if !pods_get_variables => "Mend the other findings first. Until then, a new pod would be no better off.".into(),
        PodWithoutVariables => "Delete the pod, which loses its ephemeral data. The next one gets the variables.".into(),
        ServiceDiffers => "Restart the provider, or have the tenant send its manifest again. Either writes the Services afresh.".into(),
        PortShared => "Delete the newer Service, and have it made again.".into(),
        HostPortTaken => format!("Give the pod a port outside the range, or leave that port out of {range} and tell the tenant."),
        RangeOutsideCluster => format!("Set {range} to ports within the cluster's range."),
        ChainUnavailable => format!("Look at the node, or name another in {}.", setting("node", "node")),
        TwoOperators => "Remove one of them.".into(),
        WebhookDown if !runs => "Start the operator, or find out from its pods' logs why it has stopped.".into(),
        WebhookDown => format!(
            "See that the operator's pods are ready, and that the apiserver and each replica can reach their webhook port. {} \
             If one limits egress, allow the operator's pods to reach each other on that port.",
            match by_helm {
                true => "If a NetworkPolicy denies ingress, set the chart's value networkPolicy.enabled.",
                false => "A NetworkPolicy may deny ingress.",
            }
        ),
        WebhookChanged => format!("Delete that configuration with kubectl. {again}, which makes it afresh."),
        BadCertificate => format!(
            "Correct the certificate and the CA in {}, or leave that out and the operator issues its own.",
            setting("tls.existingSecret", "tls-cert-file")
        ),
        ReplicaDown => format!("Look at that pod with kubectl describe and kubectl logs, and correct {}.",
            if by_helm { "your values, or run helm rollback" } else { "the Deployment" }),
        OwnObjectBroken | CannotWatch => format!("{again}, which restores its objects and its rights."),
        RangeClosed => "Open the whole range, for TCP and UDP, in each firewall and NAT on the way to the public host.".into(),
        WrongHost => format!("Set {} to the provider's public hostname, which is provider.<its domain>.", setting("publicHost", "public-host")),
        AttributeMissing => "Add the attributes port-reservations, with the API's URL, and port-promises, with \"true\", to the provider's chart, and upgrade that.".into(),
        ApiUnreachable => "Correct the attribute port-reservations, or the chart's api.hostname and route, or that name's DNS record.".into(),
        UntrustedCertificate => "Give the gateway a certificate for that name from a public CA, such as Let's Encrypt, and use an https URL.".into(),
        UnreadableObject => "Correct the object with kubectl edit, or delete it.".into(),
        _ => "The operator should have put this right. Look for the lease in its log, and under /state on its admin port.".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_fits_the_setup() {
        for reason in Reason::ALL {
            let advice =
                remedy(*reason, Setup { by_helm: true, runs: true, pods_get_variables: true });
            assert!(!advice.contains("Start the operator") && !advice.contains("--"), "{advice}");
        }
        assert!(remedy(WrongPort, Setup::default()).starts_with("Start the operator"));
        assert!(remedy(ManifestMissing, Setup::default()).contains("--manifest-namespace"));
    }
}
