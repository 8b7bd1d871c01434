//! Uses the library to say where each service of an SDL file will be reached, and to write the
//! reservation that a provider's own tooling would create for that order.
//!
//! cargo run --example client -- FILE API_URL OWNER/DSEQ/GSEQ/OSEQ

use std::error::Error;

use akash_port_operator::{
    api::{Client, Options},
    id::OrderId,
    resource::{PortReservation, Spec},
    sdl,
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [file, api, order] = &Vec::from_iter(std::env::args().skip(1))[..] else {
        return Err("usage: client FILE API_URL OWNER/DSEQ/GSEQ/OSEQ".into());
    };
    let order: OrderId = order.parse()?;
    let plan = sdl::plan(&std::fs::read(file)?, std::env::vars())?;
    let group = plan.groups.iter().find(|group| group.gseq == order.gseq).ok_or("no such group")?;

    let mut options = Options::default();
    // The user has typed this URL. Leave it off for one that comes from the chain.
    options.allow_private = true;
    let client = Client::new(options)?;
    let proposal = client.proposal(api, &order).await?;
    let host = proposal.host.as_deref().unwrap_or("the provider's host");
    for (entry, port) in group.entries.iter().zip(&proposal.proposed_ports) {
        let to = &entry.target;
        println!("{} {}/{} is at {host}:{port}", to.service, to.container_port, to.protocol);
    }

    if let Some(provider) = client.about(api).await?.provider {
        let bid = order.bid_by(&provider);
        let name = bid.lease_name();
        let reservation =
            PortReservation::new(name.as_str(), Spec::new(bid, group.count.try_into()?));
        println!("{}", serde_json::to_string(&reservation)?);
    }
    Ok(())
}
