//! Warns of what a service sets in its own `env`: our two switches, and values for our variables.

use std::collections::HashSet;

use crate::{
    akash::{
        passthrough,
        variables::{DEFAULTS, LISTEN_PREFIX, is_ours, is_true, references},
    },
    sdl::{
        plan::Group,
        remark::Remark,
        service::{Service, Text},
    },
};

pub fn warnings(name: &str, service: &Service, group: &Group) -> Vec<Remark> {
    let switch = service.env.iter().rfind(|text| text.name() == DEFAULTS);
    let has_defaults = switch.is_some_and(|text| is_true(text.value()));
    let given: HashSet<_> = group.given(name).into_iter().map(|(name, _)| name).collect();

    let mut warnings = Vec::new();
    let mut used = HashSet::new();
    for text in &service.env {
        let own = text.name();
        let is_default = own.starts_with(LISTEN_PREFIX) || (has_defaults && is_ours(own));
        let message = if !is_default && given.contains(own) {
            Some(format!(
                "your own {own} stays, and the operator's is not given. To make yours only a default, add {DEFAULTS}=true"
            ))
        } else if is_default && used.contains(own) {
            Some(format!(
                "{own} is set after it is used, so that $({own}) stays as text: move it up"
            ))
        } else if is_default && !own.starts_with(LISTEN_PREFIX) && !given.contains(own) {
            Some(format!("the operator gives `{name}` no {own}, so this default is never replaced"))
        } else {
            misspelt_switch(text)
        };
        warnings.extend(message.map(|message| text.remark(message)));
        used.extend(references(text.value()));
    }
    warnings
}

fn misspelt_switch(text: &Text) -> Option<String> {
    let name = text.name();
    let value = text.value().trim();
    if name == DEFAULTS {
        let is_clear =
            is_true(value) || value.eq_ignore_ascii_case("false") || value.contains("${");
        return (!is_clear).then(|| format!("{DEFAULTS} has an effect only as `true`"));
    }
    let is_like = |switch: &&str| {
        name != *switch
            && name.len() < 40
            && strsim::osa_distance(&name.to_uppercase(), switch) <= 4
    };
    let meant = [passthrough::VARIABLE, DEFAULTS].into_iter().find(is_like)?;
    Some(format!("{name} has no effect: you may mean {meant}"))
}
