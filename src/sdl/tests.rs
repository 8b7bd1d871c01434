use super::*;
use crate::testing::arbitrary::{seeded, spoiled_bytes};

const CLEAN: &str = include_str!("../../examples/p2p-node.yaml");

/// An SDL file whose one service has these lines under `expose`. They begin at line 5.
fn exposing(lines: &str) -> String {
    let lines: String = lines.lines().map(|line| format!("      {line}\n")).collect();
    format!(
        "version: '2.0'\nservices:\n  web:\n    expose:\n{lines}deployment:\n  web: {{dcloud: {{}}}}\n"
    )
}

fn plan(text: &str) -> Result<Plan, Remark> {
    read(
        text.as_bytes(),
        &Values([("PORT".into(), "9000".into()), ("EMPTY".into(), String::new())].into()),
    )
}

/// Each group as `name count: service:port/protocol …`.
fn brief(text: &str) -> String {
    let group = |group: &plan::Group| {
        let entries = group.entries.iter().map(|entry| {
            let to = &entry.target;
            let pair = entry.pair.map(|pair| format!("+{}", pair.protocol));
            format!(
                " {}:{}/{}{}",
                to.service,
                to.container_port,
                to.protocol,
                pair.unwrap_or_default()
            )
        });
        format!("{} {}:{}", group.name, group.count, entries.collect::<String>())
    };
    plan(text).unwrap().groups.iter().map(group).collect::<Vec<_>>().join("; ")
}

#[test]
fn exposes_become_ports_as_akash_makes_them() {
    let cases = [
        ("- {port: 80, to: [{global: true}]}\n- {port: 81}", "dcloud 0:"),
        ("- {port: 3000, as: 80, to: [{global: true, ip: a}]}", "dcloud 0:"),
        ("- {port: 80, proto: Udp, to: [{global: yes}]}", "dcloud 1: web:80/UDP"),
        (
            "- {port: 9, proto: udp, to: [{global: true}]}\n- {port: 9, as: 0, to: [{global: true}]}",
            "dcloud 2: web:9/TCP+UDP",
        ),
        (
            "- {port: 9, to: [{global: true}, {global: true, ip: a}, {service: nobody}]}",
            "dcloud 2: web:9/TCP",
        ),
        (
            "- {port: 1, to: [{global: true, service: z}]}\n- {port: 2, to: [{global: true}]}",
            "dcloud 2: web:2/TCP web:1/TCP",
        ),
        (
            "- &a {port: 1, to: [{global: true}]}\n- {<<: *a, port: 2}",
            "dcloud 2: web:1/TCP web:2/TCP",
        ),
        (
            "- {port: ${PORT}, proto: '${EMPTY:-udp}', to: [{global: ${G:-true}}]}",
            "dcloud 1: web:9000/UDP",
        ),
        (
            "-\n- {port: 1, proto: , as: , accept: 5, x: 1, x: .inf, to: [~, {service: '${NO}'}]}",
            "dcloud 0:",
        ),
        ("- {port: '${NO}', to: [{service: db, ip: '${IP:-}'}]}", "dcloud 0:"),
        (
            "- {port: 1, x: [tar, -, -], to: [{global: true}]}# é\n- port: 2\n  x: 'a'#c",
            "dcloud 1: web:1/TCP",
        ),
    ];
    for (lines, expected) in cases {
        assert_eq!(brief(&exposing(lines)), expected, "{lines}");
    }
}

#[test]
fn groups_are_numbered_in_name_order_and_only_deployed_services_count() {
    let sdl = "version: 2.1\nservices:\n  y: &s {expose: [{port: 1, to: [{global: true}]}], env: ['A=${SHELL_ONLY}']}\n  \
               b: *s\n  unused: {expose: [{port: x}]}\ndeployment:\n  y: {west: , east: }\n  b: {west: }\n  unused:\n";
    assert_eq!(brief(sdl), "east 1: y:1/TCP; west 2: b:1/TCP y:1/TCP");
    assert_eq!(plan(sdl).unwrap().groups[1].gseq, 2);
}

#[test]
fn a_manifest_reads_as_its_sdl_does() {
    let current = r#"[{"name":"g","services":[{"name":"a","env":["X=\ud83d\ude00"],"expose":null},{"name":"b","expose":[
        {"port":80,"externalPort":0,"proto":"TCP","service":"","global":true},
        {"port":80,"externalPort":81,"proto":"TCP","service":"","global":true}]}]}]"#;
    let older = r#"{"Name":"g","Services":[{"Name":"b","Expose":[{"Port":80,"ExternalPort":81,"Global":true}]}]}"#;
    for manifest in [current, older, &format!("{{\n\t\"groups\": {current}}}")] {
        assert_eq!(brief(manifest), "g 1: b:80/TCP");
    }
}

#[test]
fn what_bears_on_ports_is_refused_with_its_line_and_cause() {
    let cases = [
        (exposing("- port: 0"), 5, "from 1 to 65535"),
        (exposing("- port: 1\n  as: 65536"), 6, "`as` is `65536`"),
        (exposing("- port: 8000-8010"), 5, "one number"),
        (exposing("- as: 1"), 5, "needs a `port`"),
        (exposing("- 8080"), 5, "must be a mapping"),
        (exposing("- port: 1\n  port: 2"), 6, "given twice"),
        (exposing("- port: 1\n  proto: sctp"), 6, "tcp or udp"),
        (exposing("- port: 1\n  proto: http"), 6, "write `proto: tcp`"),
        (
            exposing("- port: 1\n  to:\n    - global: true\n      proto: udp"),
            8,
            "unknown key `proto`",
        ),
        (exposing("- port: 1\n  to:\n    global: true"), 7, "must be a list"),
        (exposing("- port: 1\n  to: [{global: maybe}]"), 6, "true or false"),
        (exposing("- port: 1\n  to: [{ip: a}]"), 6, "`global: true`"),
        (exposing("- port: ${P2P}\n  to: [{global: true}]"), 5, "--set P2P=VALUE"),
        (exposing("- port: [1"), 6, "not valid YAML"),
        (exposing("").replace("'2.0'", "'1.0'"), 1, "version 1.0 is not supported"),
        (exposing("").replace("  web: {d", "  api: {d"), 6, "not under `services`"),
        ("services: {}".into(), 1, "no `version`"),
        ("version: 2.0".into(), 1, "nothing is deployed"),
    ];
    for (text, line, cause) in cases {
        let error = plan(&text).unwrap_err();
        assert!(error.line == Some(line) && error.message.contains(cause), "{text}: {error:?}");
    }
}

#[test]
fn surprises_are_warned_of() {
    let twice = exposing(
        "- {port: 9, to: [{global: true}]}\n- {port: 9, to: [{global: true}], protocol: udp}",
    );
    let env = "    env: ['AKASH_EXTERNAL_PORT_7=mine', 'A=$(AKASH_EXTERNAL_PORT_9)$(AKASH_EXTERNAL_PORT_7)']\n    \
               args: ['$(AKASH_EXTERNAL_PORT_9_UDP)', '$$(AKASH_EXTERNAL_PORT_1)']\ndeployment";
    let warnings = plan(&twice.replace("deployment", env)).unwrap().warnings;
    let expected = [
        (6, "`protocol` has no effect"),
        (6, "If you meant UDP"),
        (8, "$(AKASH_EXTERNAL_PORT_9_UDP) will not exist"),
    ];
    assert_eq!(warnings.len(), expected.len(), "{warnings:?}");
    for (warning, (line, text)) in warnings.iter().zip(expected) {
        assert!(warning.line == Some(line) && warning.message.contains(text), "{warning:?}");
    }
    assert_eq!(plan(CLEAN).unwrap().warnings, []);
}

/// The warnings about a service that exposes 7 to the world, and 8 to a sibling too.
fn warnings(keys: &str) -> Vec<String> {
    let sdl = exposing(
        "- {port: 7, to: [{global: true}]}\n- {port: 8, to: [{global: true}, {service: db}]}",
    );
    let plan = plan(&sdl.replace("deployment", &format!("    {keys}\ndeployment"))).unwrap();
    plan.warnings
        .into_iter()
        .inspect(|warning| assert_eq!(warning.line, Some(7)))
        .map(|warning| warning.message)
        .collect()
}

#[test]
fn passthrough_that_is_refused_or_missing_is_warned_of() {
    let unreachable = Some("cannot be reached");
    let cases = [
        (
            "env: ['AKASH_PORT_PASSTHROUGH=7', 'PORT=$(AKASH_LISTEN_PORT_7)', 'B=$(AKASH_LISTEN_PORT_8)']",
            None,
        ),
        (
            "env: ['AKASH_PORT_PASSTHROUGH=7,8', 'PORT=$(AKASH_LISTEN_PORT_7)']",
            Some("port 8 of `web` gets no passthrough: it is also exposed to"),
        ),
        ("env: ['AKASH_PORT_PASSTHROUGH=7;8']", Some("with commas between them")),
        (
            "env: ['AKASH_PORT_PASSTHROUGH=7', 'A=$(AKASH_LISTEN_PORT_7)-$(AKASH_LISTEN_PORT_9)']",
            Some("will not exist"),
        ),
        ("env: ['AKASH_PORT_PASSTHROUGH=7']", Some("nothing refers to $(AKASH_LISTEN_PORT_7)")),
        ("env: ['AKASH_PORT_PASSTHROUGH=7', 'AKASH_LISTEN_PORT_7=7']", None),
        ("command: [sh, -c, 'echo log in with -p $AKASH_EXTERNAL_PORT_7 ; sshd -D']", None),
        ("env: ['MOTD=ssh -p $(AKASH_EXTERNAL_PORT_7) me@host']", None),
        ("command: [sh, -c, 'echo up && sshd -p $AKASH_EXTERNAL_PORT_7; echo down']", unreachable),
        ("command: [sh, -c, 'echo Port $AKASH_EXTERNAL_PORT_7 >> sshd_config']", unreachable),
        ("env: ['A=$(AKASH_LISTEN_PORT_7)']", Some("only a service that sets")),
        ("env: ['SERVER_PORT=$(AKASH_EXTERNAL_PORT_7)']", unreachable),
        ("args: ['--port=$(AKASH_EXTERNAL_PORT_7_TCP)']", unreachable),
        ("env: ['LISTEN_ADDR=0.0.0.0:$(AKASH_EXTERNAL_PORT_7)']", unreachable),
        ("env: ['NATS_PORT=$(AKASH_EXTERNAL_PORT_7)']", unreachable),
        ("command: [sh, -c, 'run --port $AKASH_EXTERNAL_PORT_7']", unreachable),
        ("env: ['SSH_LISTEN_PORT=7', 'SSH_PORT=$(AKASH_EXTERNAL_PORT_7)']", None),
        ("env: ['REPORT=$(AKASH_EXTERNAL_PORT_7)']", None),
        ("env: ['AKASH_PORT_PASSTHROUGH=7', 'SERVER_PORT=7']", Some("does not come to port 7")),
        (
            "env: ['AKASH_PORT_PASSTHROUGH=7', 'AKASH_LISTEN_PORT_7=7', 'PORT=$(AKASH_LISTEN_PORT_7)']",
            None,
        ),
        ("args: ['-port', '$(AKASH_EXTERNAL_PORT_7)']", unreachable),
        ("command: [sh, -c, 'serve -p $(AKASH_EXTERNAL_PORT_7) -v']", unreachable),
        ("env: ['AKASH_PORT_PASSTHROUGH=7', 'SERVER_PORT=$(AKASH_EXTERNAL_PORT_7)']", None),
        (
            "env: ['PUBLIC_PORT=$(AKASH_EXTERNAL_PORT_7)', 'DB_PORT=$(AKASH_EXTERNAL_PORT_WEB_7)']",
            None,
        ),
        (
            "args: ['--announce-port', '$(AKASH_EXTERNAL_PORT_7)', 'PORT=a:$(AKASH_EXTERNAL_PORT_7)']",
            None,
        ),
    ];
    for (keys, expected) in cases {
        let found = warnings(keys);
        assert!(
            found.len() == expected.iter().len()
                && found.iter().zip(expected).all(|(text, part)| text.contains(part)),
            "{keys}: {found:?}"
        );
    }
}

/// A sound file with each of these lines put in place of the line of that number.
fn changed(changes: &[(usize, &str)]) -> String {
    let mut lines = [
        "version: '2.0'",
        "services:",
        "  web:",
        "    image: x",
        "    expose:",
        "      - {port: 7, as: 9, to: [{global: true}]}",
        "",
        "profiles: {placement: {dcloud: {}}}",
        "deployment:",
        "  web: {dcloud: {count: 1}}",
    ];
    changes.iter().for_each(|(number, line)| lines[number - 1] = line);
    lines.join("\n")
}

#[test]
fn each_kind_of_mistake_gets_one_warning_at_its_line_and_its_sound_likeness_none() {
    let uses = (4, "    env: ['A=$(AKASH_EXTERNAL_HOST):$(AKASH_EXTERNAL_PORT_7)']");
    let leased = (6, "      - {port: 7, as: 30303, accept: [a], to: [{global: true, ip: a}]}");
    let three = (10, "  web: {dcloud: {count: 3}}");
    // The first change is the one that is warned of.
    let cases: &[(&[(usize, &str)], &str)] = &[
        (&[uses], ""),
        (&[(4, "    env: ['A=${AKASH_EXTERNAL_HOST}']")], "only this form: $(AKASH_EXTERNAL_HOST)"),
        (
            &[(4, "    env: ['A=x:$AKASH_EXTERNAL_PORT_7']")],
            "only this form: $(AKASH_EXTERNAL_PORT_7)",
        ),
        (&[(4, "    env: ['A=${AKASH_EXTERNAL_PORT_7:-7}']")], "stays as text"),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_PORT_7']")], "stays as text"),
        (&[(4, "    command: [serve, '--at=$AKASH_EXTERNAL_HOST']")], "stays as text"),
        (
            &[(4, "    command: [/bin/sh, -c, 'a ${AKASH_EXTERNAL_PORT_7} $AKASH_OWNER $(date)']")],
            "",
        ),
        (&[(4, "    args: ['serve $AKASH_EXTERNAL_HOST']")], ""),
        (&[(4, "    env: ['NAME=AKASH_EXTERNAL_HOST', 'A=$AKASH_KEY $(OTHER)']")], ""),
        (&[(4, "    env: ['A=$(AKASH_CLUSTER_PUBLIC_HOSTNAME)']")], "use $(AKASH_EXTERNAL_HOST)"),
        (&[(4, "    env: ['A=$(AKASH_OWNER)']")], "sets it after yours"),
        (&[(4, "    args: ['$(AKASH_CLUSTER_PUBLIC_HOSTNAME)']")], ""),
        (
            &[(4, "    env: ['A=$(AKASH_EXTERNAL_HOSTNAME)']")],
            "nearest that will is $(AKASH_EXTERNAL_HOST)",
        ),
        (
            &[(4, "    env: ['A=$(AKASH_EXTERNAL_PORT)']")],
            "nearest that will is $(AKASH_EXTERNAL_PORT_7)",
        ),
        (&[(4, "    env: ['A=$(akash_extrenal_port_9_tcp)']")], "is $(AKASH_EXTERNAL_PORT_7_TCP)"),
        (&[(4, "    command: [bash, -c, 'a $AKASH_EXTERNAL_PORT_8']")], "will not exist"),
        (&[(4, "    env: ['AKASH_PORT_PASSTHRU=7']")], "you may mean AKASH_PORT_PASSTHROUGH"),
        (&[(4, "    env: ['A=$(AKASH_NODE_PORT_7)']")], "will not exist"),
        (&[(4, "    env: ['A=${akash_external_host}']")], "only this form: $(AKASH_EXTERNAL_HOST)"),
        (&[(4, "    command: [sh, /start.sh, '--at=$AKASH_EXTERNAL_HOST']")], "stays as text"),
        (&[(4, "    command: [sh, -ec, 'AKASH_HOST=a; run $AKASH_HOST']")], ""),
        (&[(4, "    command: [node, -e, 'const {AKASH_EXTERNAL_HOST} = process.env']")], ""),
        (&[(4, "    environment: [AKASH_PORT_PASSTHROUGH=7]")], "you may mean `env`"),
        (&[(6, "      - {port: 7, to: [{global: true, ip: a}, {global: true, ip: b}]}")], ""),
        (&[uses, leased], "not the leased IP"),
        (&[leased], ""),
        (&[uses, three], "all 3 replicas"),
        (&[three], ""),
        (
            &[(6, "      - {port: 7, as: 443, accept: [a], to: [{global: true}]}")],
            "`accept` applies only",
        ),
        (&[(6, "      - {port: 7, as: 80, accept: [a], to: [{global: true}]}")], ""),
        (
            &[(6, "      - {port: 7, as: 31000, to: [{global: true}]}")],
            "does not choose the outside port",
        ),
        (&[(6, "      - {port: 30303, to: [{global: true}]}")], ""),
        (&[(6, "      - {port: 30303, as: 30303, to: [{global: true}]}")], ""),
        (&[(6, "      - {port: 443, as: 443, to: [{global: true}]}")], ""),
        (&[(6, "      - {port: 7, as: 443, to: [{global: true}]}")], "on its promised number"),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_PORT_8)']")], "named after the container port"),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_PORT_7_UDP)']")], "named after the container port"),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_PORT_WEB_9)']")], "is $(AKASH_EXTERNAL_PORT_WEB_7)"),
        (&[(6, "      - {port: 7, Proto: udp}")], "you may mean `proto`"),
        (&[(6, "      - {port: 7, porto: udp}")], "has no effect here"),
        (&[(6, "      - {port: 7, external_port: 8}")], "you may mean `as`"),
        (&[(6, "      - {port: 7, too: [{global: true}]}")], "you may mean `to`"),
        (&[(6, "      - {port: 7, http_options: {a: 1}, comment: x}")], ""),
        (&[(4, "    ports: [22]")], "you may mean `expose`"),
        (&[(5, "    exposes:")], "you may mean `expose`"),
        (&[(5, "  expose:")], "you may mean `expose`, under a service"),
        (&[(7, "    to: [{global: true}]")], "indent it under an item"),
        (&[(7, "  db: {expose: [{port: 1, to: [{global: true}]}]}")], "`db` is not placed"),
        (&[(7, "  db: {expose: [{port: 1}]}")], ""),
        (&[(10, "  web: {dclod: {}}")], "`dclod` is not under `profiles`, which has `dcloud`"),
        (
            &[(6, "      - {port: 7, to: [{global: true}, {service: a, global: true}]}")],
            "counts twice",
        ),
        (&[(4, "    env: ['AKASH_EXTERNAL_PORT_7=7']")], "add AKASH_PORT_DEFAULTS=true"),
        (&[(4, "    env: ['AKASH_EXTERNAL_HOST=a', 'AKASH_PORT_DEFAULTS=false']")], "stays"),
        (
            &[(
                4,
                "    env: [AKASH_PORT_DEFAULTS=True, AKASH_EXTERNAL_PORT_7=7, 'A=$(AKASH_EXTERNAL_PORT_7)']",
            )],
            "",
        ),
        (
            &[(
                4,
                "    env: [AKASH_PORT_DEFAULTS=true, 'A=$(AKASH_EXTERNAL_PORT_7)', AKASH_EXTERNAL_PORT_7=7]",
            )],
            "move it up",
        ),
        (&[(4, "    env: [AKASH_PORT_DEFAULTS=true, AKASH_EXTERNAL_PORT_9=9]")], "never replaced"),
        (
            &[(4, "    env: [AKASH_PORT_DEFAULTS=true, 'AKASH_EXTERNAL_PORT_9: secret']")],
            "no AKASH_EXTERNAL_PORT_9, so",
        ),
        (
            &[
                (4, "    env: [AKASH_PORT_PASSTHROUGH=7-8, 'A=$(AKASH_LISTEN_PORT_7)']"),
                (7, "      - {port: 8, to: [{global: true}]}"),
            ],
            "",
        ),
        (
            &[
                (4, "    env: [AKASH_PORT_PASSTHROUGH=6-7, 'A=$(AKASH_LISTEN_PORT_7)']"),
                (7, "      - {port: 6, to: [{global: true, service: b}]}"),
            ],
            "will not be consecutive",
        ),
        (&[(4, "    env: [AKASH_PORT_DEFAULTS=1]")], "only as `true`"),
        (&[(4, "    env: [AKASH_PORT_DEFAULT=true]")], "you may mean AKASH_PORT_DEFAULTS"),
        (
            &[(4, "    env: [AKASH_PORT_PASSTHROUGH=7-9, 'A=$(AKASH_LISTEN_PORT_7)']")],
            "port 8-9 of `web` gets no passthrough",
        ),
        (&[(4, "    env: [AKASH_PORT_PASSTHROUGH=9-7]")], "ports and ranges"),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_IP) $(AKASH_EXTERNAL_IP_WEB)']"), leased], ""),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_IP)']")], "it leases no IP"),
        (&[(4, "    command: [sh, -c, 'a $AKASH_EXTERNAL_IP_WEB']")], "no service of its group"),
        (&[(4, "    env: ['A=$(AKASH_EXTERNAL_IP_DB)']"), leased], "only `web`"),
        (&[(4, "    env: ['A=${AKASH_EXTERNAL_IP}']"), leased], "only this form"),
        (
            &[
                (7, "      - {port: 8, as: 80, to: [{global: true}]}"),
                (6, "      - {port: 7, as: 80, to: [{global: true}]}"),
            ],
            "both 7 and 8 as 80",
        ),
        (&[(6, "      - {port: 7, as: 80, to: [{global: true}, {service: db}]}")], ""),
        (&[(4, "    env: ['API=http://web:9/v1']")], "`web:9` will not answer"),
        (&[(4, "    args: ['--db=pg://me:pw@web:7']")], "`web:7` will not answer"),
        (&[(4, "    env: [DB_HOST=web, DB_PORT=9]")], "`web:9` will not answer"),
        (&[(4, "    env: ['A=a.web:9 my-web:9 web:99 pg://web:9@db']")], ""),
        (
            &[
                (4, "    env: ['API=web:9']"),
                (6, "      - {port: 7, as: 9, to: [{global: true}, {service: db}]}"),
            ],
            "",
        ),
        (&[(7, "      - {port: 8, as: 9, to: [{global: true}]}")], "Give each its own `as`"),
    ];
    for (changes, expected) in cases {
        let warnings = plan(&changed(changes)).unwrap().warnings;
        let is_right =
            |one: &Remark| one.line == Some(changes[0].0 as u64) && one.message.contains(expected);
        assert!(
            warnings.len() == usize::from(!expected.is_empty()) && warnings.iter().all(is_right),
            "{changes:?}: {warnings:?}"
        );
    }
    let many: String =
        (1000..1300).map(|port| format!("- {{port: {port}, to: [{{global: true}}]}}\n")).collect();
    let Plan { groups, warnings, .. } = plan(&exposing(&many)).unwrap();
    assert_eq!((groups[0].count, warnings.len(), warnings[0].line), (300, 1, Some(261)));
}

#[test]
fn what_consoles_form_would_change_is_noted_at_its_line() {
    for (number, line, expected) in [
        (10, "  web: {dcloud: {profile: web}}", ""),
        (6, "      - {port: 80, to: [{global: true}]}", ""),
        (10, "  web: {dcloud: {profile: small}}", "rename `small` to `web`"),
        (10, "  web: {dcloud: {}, west: {}}", "only one placement"),
        (6, "      - {port: 7, to: [{global: true}]}", "add `as: 7`"),
        (6, "      - {port: 7, as: 7, proto: UDP, to: [{global: true}]}", "no UDP"),
        (6, "      - {port: 7, as: 7}", "no `to`"),
        (
            6,
            "      - {port: 7, as: 7, to: [{global: true}, {global: true, ip: a}]}",
            "only the first",
        ),
    ] {
        let notes = plan(&changed(&[(number, line)])).unwrap().console;
        let is_right =
            |one: &Remark| one.line == Some(number as u64) && one.message.contains(expected);
        assert!(
            notes.len() == usize::from(!expected.is_empty()) && notes.iter().all(is_right),
            "{line}: {notes:?}"
        );
    }
}

#[test]
fn no_example_gets_a_warning_and_consoles_form_would_change_only_their_udp() {
    let examples = [
        CLEAN,
        include_str!("../../examples/anywhere.yaml"),
        include_str!("../../examples/cluster.yaml"),
        include_str!("../../examples/ftp-server.yaml"),
        include_str!("../../examples/game-server.yaml"),
        include_str!("../../examples/leased-ip.yaml"),
        include_str!("../../examples/passthrough.yaml"),
        include_str!("../../examples/two-services.yaml"),
    ];
    for Plan { warnings, console, .. } in examples.map(|text| plan(text).unwrap()) {
        assert_eq!(warnings, []);
        assert!(console.iter().all(|note| note.message.contains("no UDP")), "{console:?}");
    }
}

#[test]
fn a_template_or_a_fence_is_named_as_the_cause() {
    let cases = [
        (6, "      - port: {{ .Port }}", "not been filled in"),
        (6, "      - port: <PORT>", "not been filled in"),
        (6, "      - {port: <PORT>, as: 1}", "not been filled in"),
        (6, "      - port: {port}", "not been filled in"),
        (6, "      - port: $PORT", "write ${NAME}"),
        (6, "      ${EXPOSES}", "not whole lines"),
        (7, "${MORE}", "not whole lines"),
        (7, "{% endif %}", "not been filled in"),
        (1, "```yaml\nversion: '2.0'", "Markdown fence"),
        (6, "      - port: x # {{ a }}", "must be one number"),
    ];
    for (number, line, cause) in cases {
        let error = plan(&changed(&[(number, line)])).unwrap_err();
        assert!(
            error.line == Some(number as u64) && error.message.contains(cause),
            "{line}: {error:?}"
        );
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    let saved = [
        marked.clone().into_bytes(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        CLEAN.replace("\"2.0\"", "2.0").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        format!("{CLEAN}\u{1a}\0\0").into_bytes(),
        [b"# caf\xe9 \x93\x85\x94\n", CLEAN.as_bytes()].concat(),
        [b"# \x82\xc2\x82\xa2 \x1b$B\n", CLEAN.as_bytes()].concat(),
        format!("{CLEAN}a: &a x\nb: [{}]\n", "*a,".repeat(500)).into_bytes(),
        format!("---\n{CLEAN}---\nnotes: [\n").into_bytes(),
    ];
    for (index, bytes) in saved.iter().enumerate() {
        assert_eq!(read(bytes, &Values::default()), plan(CLEAN), "form {index}");
    }
}

#[test]
fn utf32_and_unmarked_utf16_are_refused_with_advice_to_save_as_utf8() {
    let marked = format!("\u{feff}{CLEAN}");
    let mut saved: Vec<Vec<u8>> = vec![
        CLEAN.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for text in [CLEAN, marked.as_str()] {
        saved.push(text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect());
        saved.push(text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect());
    }
    for (index, bytes) in saved.iter().enumerate() {
        let error = read(bytes, &Values::default()).unwrap_err();
        assert!(error.message.ends_with("save it as UTF-8"), "form {index}: {error}");
    }
}

#[test]
fn a_huge_file_and_an_alias_bomb_are_refused() {
    assert!(
        plan(&format!("{CLEAN}#{}", "x".repeat(MAX_BYTES))).unwrap_err().message.contains("1 MiB")
    );
    let levels = (1..10)
        .map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9)));
    let bomb = format!("{CLEAN}a0: &a0 x\n{}", levels.collect::<String>());
    assert!(plan(&bomb).unwrap_err().message.contains("aliases expand"));
    assert!(plan(&"[".repeat(100_000)).is_err());
}

#[test]
fn a_values_file_is_assignments_or_a_mapping() {
    for file in
        ["# ports\nexport A=1 # one\nB=\"x y\"\r\n", "A: 1\nB: x y\n", r#"{"A": 1, "B": "x y"}"#]
    {
        let mut values = Values::default();
        values.add_file(file.as_bytes()).unwrap();
        assert_eq!((&*values.0["A"], &*values.0["B"]), ("1", "x y"), "{file}");
    }
}

proptest::proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_bytes_give_a_sound_plan_or_a_reason(bytes in spoiled_bytes(include_bytes!("../../examples/game-server.yaml").to_vec())) {
        match read(&bytes, &Values::default()) {
            Err(error) => assert!(!error.message.is_empty() && error.line <= Some(bytes.len() as u64)),
            Ok(plan) => for group in plan.groups {
                assert!(group.entries.len() <= group.count);
                assert!(group.entries.iter().all(|entry| entry.target.container_port > 0 && entry.target.service_port > 0));
            },
        }
    }
}
