//! Alerts, metrics, scheduled scrubs and the status view.

use crate::lab::{Lab, flip};
use serde_json::Value;

const ODD_NODES: &str = r#"d/{1..5} 'd/"q\ $(touch pwned)
x'"#;

#[test]
fn the_hook_gets_each_event_as_json() {
    let lab = Lab::new();
    lab.nodes.replace(ODD_NODES.to_owned());
    lab.sh("printf '#!/bin/sh\\ncat >>%s/events\\n' $PWD >'my hook'; chmod +x 'my hook'; regenfs init NODES; rm -rf d/?q*");
    lab.mount("-o 'on_event=my hook'");
    lab.until_sh("grep -q '\"event\":\"healthy\"' events");
    let text = std::fs::read_to_string(lab.path("events")).unwrap();
    let events: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(events[0]["event"], "degraded");
    assert!(
        events
            .iter()
            .any(|event| event["node"].as_str().is_some_and(|node| node.ends_with("$(touch pwned)\nx")))
    );
    lab.sh("test ! -e pwned; test ! -e /pwned; ! grep -v '^20' log");
    lab.says(2, "regenfs mount -o on_event=nothing NODES other", "on_event");
}

#[test]
fn metrics_are_opt_in_on_loopback_and_pass_promtool() {
    let lab = Lab::new();
    lab.nodes.replace(ODD_NODES.to_owned());
    lab.create("");
    let sockets = || lab.sh(&format!("ss -Htuanp | grep 'pid={},' || true", lab.pid()));
    assert_eq!(sockets(), "");
    lab.sh(&format!("! grep -x s3 /proc/{}/task/*/comm", lab.pid()));
    lab.remount("-o metrics=0");
    let address = sockets().split_whitespace().nth(4).unwrap().to_owned();
    assert!(address.starts_with("127.0.0.1:"));
    let text = lab.sh(&format!(
        "curl -sf --noproxy '*' {address}/metrics | tee metrics; promtool check metrics <metrics"
    ));
    assert!(text.contains("state=\"healthy\"} 1"), "{text}");
}

#[test]
fn scrubs_run_on_their_schedule() {
    let lab = Lab::filled();
    lab.remount("-o scrub=2s");
    let shard = lab.shards("d/5").remove(0);
    let good = std::fs::read(&shard).unwrap();
    flip(&shard, good.len() as u64 - 1);
    lab.until("scrubbed", || std::fs::read(&shard).unwrap() == good);
}

#[test]
fn status_fits_a_narrow_terminal_and_has_colour_only_there() {
    let lab = Lab::filled();
    lab.sh("regenfs set mnt repair=off; rm -rf d/2");
    let on_terminal = |env: &str| {
        lab.sh(&format!("TERM=xterm {env} script -qc 'stty cols 44 rows 30; regenfs status mnt' /dev/null"))
    };
    let plain = on_terminal("NO_COLOR=1");
    assert!(
        plain.contains("degraded")
            && plain.contains("regenfs repair") | plain.contains("`regenfs\r")
            && !plain.contains('\x1b'),
        "{plain}"
    );
    assert!(plain.lines().all(|line| line.trim_end().chars().count() <= 44), "{plain}");
    assert!(on_terminal("NO_COLOR=").contains('\x1b') || on_terminal("env -u NO_COLOR").contains('\x1b'));
    assert!(!lab.exits(3, "regenfs status mnt").contains('\x1b'));
    assert_eq!(lab.number("(regenfs status --watch --json mnt || true) | head -2 | grep -c degraded"), 2);
}
