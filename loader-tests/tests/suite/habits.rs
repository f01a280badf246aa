//! What authors do out of habit works, or the message gives the cause and the remedy.

use crate::support::*;

#[test]
fn setting_a_logger_fails_with_advice() {
    let yard = Yard::new([probe("a").on("setup", "set-logger")]);
    assert_has(yard.host().reason("a"), ["the host has set the logger already", "remove the call"]);
}

#[test]
fn an_impl_whose_listens_was_forgotten_is_warned_of() {
    let yard = Yard::new([shifted("forgetful")]);
    let said = yard.cli("run plugins --once").exited(0).stderr;
    assert_has(
        said,
        ["forgetful implements `Alarms.on_alarm`, which is never called", "add `listens(Alarms)`"],
    );
}

#[test]
fn a_setting_that_plain_keep_state_brings_back_is_warned_of() {
    let yard = Yard::new([shifted("a")]);
    let host = yard.run();
    host.rpc("reload", json!({"ids": ["a"]}));
    assert!(!host.log().contains("keep_state"));
    yard.write("default.config.toml", "a.start = 'new'");
    host.wait_for_log("`keep_state` has put the saved value of `count` over what setup made");
}

#[test]
fn an_edit_of_the_hosts_own_file_is_said_to_need_a_restart() {
    let yard = Yard::new([probe("a")]);
    yard.write("plugyard.toml", "watchdog = 9");
    let host = yard.run();
    yard.write("plugyard.toml", "watchdog = 8");
    host.wait_for_log("plugyard.toml has changed, and it is read only at start");
    assert_has(yard.cli("status").exited(0).stdout, ["help: restart the host"]);
    yard.write("plugyard.toml", "watchdog =");
    host.wait_for_log("the next start will fail");
    yard.write("plugyard.toml", "# As before.\nwatchdog = 9");
    host.wait_until(|| host.status()["config_error"].is_null());
}

#[test]
#[cfg(unix)]
fn a_file_of_debug_symbols_beside_a_plugin_is_passed_over() {
    let yard = Yard::new([]);
    yard.write("libstore.so", built("store"));
    yard.shell(
        "cd plugins; objcopy --only-keep-debug libstore.so libstore.so.debug
        cp libstore.so.debug symbols.so; objcopy --strip-unneeded libstore.so",
    );
    assert_has(yard.cli("check plugins").exited(0).stdout, ["1 to run, 0 skipped"]);
    yard.cli("run plugins --once --strict").exited(0);
}
