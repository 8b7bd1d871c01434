//! What an admin is shown. It shares no decision with the other rules, so that it can catch their mistakes.

pub mod check;
pub mod pool;
pub mod remedy;
pub mod troubles;
