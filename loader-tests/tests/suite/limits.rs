//! What a listener takes from a client, and how long an environment may hang.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpStream;

use crate::support::*;

#[test]
fn the_dashboard_refuses_connections_past_its_limit_and_drops_idle_ones() {
    let yard = Yard::new([]);
    let host = yard.spawn(yard.command("run plugins --dashboard")).booted();
    let link = host.link("dashboard");
    let (address, path) = link.trim_start_matches("http://").split_once('/').unwrap();
    let connect = || TcpStream::connect(address).unwrap();
    let idle: Vec<_> = (0..64).map(|_| connect()).collect();
    assert!(std::io::read_to_string(connect()).unwrap().starts_with("HTTP/1.1 503"));
    for mut stream in idle {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    let head = format!("GET /{path} HTTP/1.0\r\nhost: {address}");
    assert!(http(address, &head, "").starts_with("HTTP/1.0 200"));
}

#[test]
fn the_control_socket_refuses_a_long_batch_and_connections_past_its_limit() {
    let yard = Yard::new([]);
    let host = yard.run();
    let mistake = format!("[{}1]", "1,".repeat(1 << 19));
    assert_has(&host.exchange(&mistake)["error"]["message"], ["at most 1024 requests"]);
    let connect = || connect_at(&host.socket).unwrap();
    let idle: Vec<_> = (0..129).map(|_| connect()).collect();
    assert_has(BufReader::new(&connect()).lines().next().unwrap().unwrap(), ["128 connections"]);
    drop(idle);
}

#[test]
fn a_forked_environment_that_hangs_or_is_frozen_is_killed_and_started_again() {
    let yard = Yard::new([probe("b").tag("b").lives_in("x").on("hang", "await never")]);
    yard.write("plugyard.toml", "mode = 'forked'\nwatchdog = 1");
    let host = yard.run();
    host.wait_for_tag("b", "b");
    assert_has(yard.cli(r#"call b ask ["hang"]"#).exited(1).stderr, ["was disconnected"]);
    host.wait_for_log("`x` hung, and was killed: b has kept the main thread in Ask.ask");
    host.wait_for_tag("b", "b");
    let pid = Pid::from_raw(host.environment("x")["pid"].as_i64().unwrap() as i32).unwrap();
    kill_process(pid, Signal::STOP).unwrap();
    host.wait_for_log("`x` hung, and was killed: it did not answer");
    host.wait_for_tag("b", "b");
}
