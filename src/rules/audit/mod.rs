//! What an admin is shown. [`check`] shares no decision with the other rules, so that it can catch their mistakes.
//!
//! | A finding about | Comes from |
//! | --- | --- |
//! | Reservations and Services that disagree | [`check`] |
//! | A wrong setting, or a tenant who is not well served | [`troubles`] |
//! | The operator's own objects, its leader and its webhook | `cluster::audit` |
//! | What tenants meet from outside | `cli::admin::outside` |
//!
//! Each has its advice in [`remedy`].

pub mod check;
pub mod pool;
pub mod remedy;
pub mod troubles;

use serde::Serialize;

use crate::contract::reason::Reason;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Finding {
    pub reason: Reason,
    pub message: String,
}

impl Finding {
    pub fn new(reason: Reason, message: String) -> Self {
        Self { reason, message }
    }
}
