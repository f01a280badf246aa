//! What differs from one system to another.

use std::fs;

use crate::support::*;

const LIBRARIES: [(&str, &str, &[u8]); 4] = [
    ("linux.so", "Linux", include_bytes!("../../libraries/linux.so")),
    ("windows.dll", "Windows", include_bytes!("../../libraries/windows.dll")),
    ("macos.dylib", "macOS", include_bytes!("../../libraries/macos.dylib")),
    ("universal.dylib", "macOS", include_bytes!("../../libraries/universal.dylib")),
];

const HERE: &str = if cfg!(windows) { "Windows" } else { "Linux" };

#[test]
fn a_plugin_for_any_system_is_inspected_and_one_for_another_is_skipped_with_that_reason() {
    let yard = Yard::new([probe("a")]);
    for (name, system, bytes) in LIBRARIES {
        yard.write(name, bytes);
        let manifest = yard.cli(&format!("inspect plugins/{name} --json")).exited(0).json();
        assert_eq!([&manifest["id"], &manifest["version"]], ["sample", "1.2.3"]);
        if system != HERE {
            assert_has(
                yard.cli("check plugins").exited(1).stdout,
                [name, &format!("it is built for {system}, and this is {HERE}")],
            );
        }
        yard.remove(name);
    }
}

#[test]
fn damage_to_a_library_for_any_system_is_an_error_or_goes_unnoticed() {
    let (yard, mut random) = (Yard::new([]), fastrand::Rng::with_seed(17));
    for (name, _, whole) in LIBRARIES {
        let read = |bytes: &[u8]| {
            fs::write(yard.file(name), bytes).unwrap();
            plugyard::app::inspect(&yard.file(name)).ok().flatten().map(|manifest| manifest.id)
        };
        assert_eq!([read(whole), read(&whole[..999])], [Some("sample".to_owned()), None]);
        for _ in 0..200 {
            let mut bytes = whole.to_vec();
            (0..4).for_each(|_| bytes[random.usize(..1_024)] = random.u8(..));
            assert!(read(&bytes).is_none_or(|id| id.len() == "sample".len()));
        }
    }
}

#[test]
fn a_file_that_only_begins_as_a_library_does_is_passed_over() {
    let yard = Yard::new([probe("a")]);
    yard.write("notes.txt", "MZ is where a DLL begins");
    yard.write("Main.class", b"\xca\xfe\xba\xbe\0\0\0\x41 and so on");
    assert_eq!(yard.host().status().skipped, []);
}

#[test]
fn a_library_in_a_folder_with_spaces_is_overwritten_in_place_while_it_runs() {
    let (yard, version) = (Yard::new([]), |tag| probe("a").tag(tag).on("_count", "count"));
    let (folder, name) = (yard.path("My Plug-ins"), library_name("a"));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join(&name), yard.bytes(&version("first"))).unwrap();
    let mut run = yard.command("run");
    run.arg(&folder);
    let host = yard.spawn(run).booted();
    for (count, tag) in [(1, "second"), (2, "third")] {
        host.ask("a", "_count");
        fs::write(folder.join(&name), yard.bytes(&version(tag))).unwrap();
        host.wait_for_tag("a", tag);
        assert_eq!(host.count("a"), count);
    }
    let spelling = if cfg!(windows) { r"MY PLUG-INS\." } else { "My Plug-ins/." };
    assert_has(Output::of(yard.command("status").arg(spelling)).exited(0).stdout, ["running"]);
}

#[cfg(portable_backend)]
mod portable {
    use super::*;

    #[test]
    fn old_builds_stay_mapped_and_a_reload_is_refused_before_the_keys_run_out() {
        let yard = Yard::new([heavy("a").tag("a")]);
        let host = yard.run();
        let reload = || yard.cli("reload a");
        reload().exited(0);
        assert_has(
            yard.cli("status").stdout,
            ["still mapped a", "stays mapped until the host exits"],
        );
        let reloads =
            (0..1_024).take_while(|_| !host.rpc("reload", json!({"ids": ["a"]})).is_null());
        assert!((400..512).contains(&reloads.count()));
        assert_has(
            reload().exited(1).stderr,
            ["too few keys for thread-local storage", "restart the host"],
        );
        assert_eq!(host.ask("a", ""), "a");
    }
}

#[cfg(windows)]
mod windows {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    use super::*;

    /// Without the host's help, a process would have no TLS index left after 170.
    #[test]
    fn reloads_leave_no_library_no_copy_and_no_tls_index_behind() {
        let yard = Yard::new([heavy("a"), heavy("keys")]);
        let host = yard.spawn(yard.command("run plugins --copies copies")).booted();
        let free_after = |reloads| {
            for _ in 0..reloads {
                assert_eq!(host.rpc("reload", json!({"ids": ["a"]}))[0]["state"], "running");
            }
            host.rpc("disable", json!({"id": "a"}));
            host.wait_until(|| host.status()["mapped"] == json!([]));
            let folder = fs::read_dir(yard.path("copies")).unwrap().next().unwrap().unwrap();
            assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
            let free = host.count("keys").as_u64().unwrap();
            host.rpc("enable", json!({"id": "a"}));
            free
        };
        // The host takes a few for itself as it goes.
        assert!(free_after(5) < free_after(rounds(200, 2_000)) + 5);
    }

    #[test]
    fn what_a_plugin_leaves_with_the_system_keeps_it_mapped() {
        for function in ["SetConsoleCtrlHandler", "LoadLibraryA", "GetProcAddress"] {
            let yard = Yard::new([heavy("a").tag(function)]);
            let mut host = yard.run();
            host.rpc("disable", json!({"id": "a"}));
            assert_has(
                &host.status()["mapped"][0]["reason"],
                [&format!("it has called `{function}`")],
            );
            host.signal(Signal::INT);
            assert!(host.wait().success(), "{}", host.log());
        }
    }

    #[test]
    fn a_thread_from_a_constructor_keeps_it_mapped_and_then_its_destructors_run() {
        let yard = Yard::new([heavy("a").tag("constructor")]);
        let host = yard.run();
        host.rpc("disable", json!({"id": "a"}));
        assert_has(&host.status()["mapped"][0]["reason"], ["that it started"]);
        assert!(!yard.has_noted("heavy:destroyed"));
        yard.note("go");
        host.wait_until(|| host.status()["mapped"] == json!([]));
        assert!(yard.has_noted("heavy:destroyed"));
    }

    #[test]
    fn a_dll_beside_a_plugin_is_found_and_is_named_when_it_is_missing() {
        let (usual, own) = (b"bcryptprimitives.dll\0", b"beside-my-plugin.dll\0");
        let yard = Yard::new([]);
        let mut bytes = yard.bytes(&probe("a").tag("linked"));
        while let Some(at) = bytes.windows(usual.len()).position(|window| window == usual) {
            bytes[at..at + own.len()].copy_from_slice(own);
        }
        yard.write("A.DLL", bytes);
        let host = yard.run();
        assert_has(host.log(), ["beside-my-plugin.dll is not found", "beside the plugin"]);
        let system = std::path::PathBuf::from(std::env::var_os("SystemRoot").unwrap());
        yard.write(
            "Beside-My-Plugin.dll",
            fs::read(system.join("System32/bcryptprimitives.dll")).unwrap(),
        );
        host.wait_for_tag("a", "linked");
    }

    #[test]
    fn a_crash_is_named() {
        let output = Yard::new([heavy("a").tag("crash")]).cli("run plugins --once");
        assert_has(
            output.stderr,
            ["the feature a crashed the process (an access violation) in run"],
        );
    }

    #[test]
    fn the_control_channel_answers_only_a_client_that_has_read_its_file() {
        let yard = Yard::new([]);
        let host = yard.run();
        let file = fs::read_to_string(&host.socket).unwrap();
        let [address, _, ours, theirs] = Vec::from_iter(file.trim_end().split(','))[..] else {
            panic!("{file}")
        };
        let ask = |secret: &str| {
            let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
            let request = r#"{"jsonrpc": "2.0", "id": 1, "method": "status"}"#;
            stream.write_all(format!("{secret} 1\n{request}\n").as_bytes()).unwrap();
            drop(
                stream
                    .shutdown(std::net::Shutdown::Write)
                    .and_then(|()| stream.read_to_string(&mut answer)),
            );
            answer
        };
        let _silent = Vec::from_iter((0..300).map(|_| TcpStream::connect(address).unwrap()));
        assert_has(ask(ours), [theirs, r#""features":[]"#]);
        assert_eq!([ask(theirs), ask(""), ask(&"0".repeat(32))], ["", "", ""]);
    }
}
