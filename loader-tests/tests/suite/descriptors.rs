//! The host keeps a feature's sockets open across its reloads.

use std::net::TcpStream;

use crate::support::*;

#[test]
fn a_socket_outlasts_reloads_and_rollbacks_and_is_closed_once_nobody_claims_it() {
    for flags in ["", " --isolate a"] {
        let listening = |tag| waiter("a").tag(tag).on("setup", "listen");
        let yard = Yard::new([listening("first")]);
        let host = yard.spawn(yard.command(&format!("run plugins{flags}"))).booted();
        let port = || host.rpc("call", json!({"feature": "a", "method": "port"}));
        let is_open = |port: &Value| TcpStream::connect(format!("127.0.0.1:{port}")).is_ok();
        let deploy = |plugin| {
            yard.put(plugin);
            host.rpc("reload", json!({"ids": ["a"]}));
        };

        let first = port();
        deploy(listening("second"));
        assert_eq!((port(), host.perform("a", "")), (first.clone(), "second".into()));
        for steps in ["listen; fail", "fail"] {
            deploy(waiter("a").on("setup", steps));
            assert!(port() == first && is_open(&first));
        }
        deploy(waiter("a"));
        host.wait_until(|| !is_open(&first));

        deploy(listening("third"));
        let third = port();
        host.rpc("disable", json!({"id": "a"}));
        host.wait_until(|| !is_open(&third));
    }
}
