//! The link shortener with a screening service, and under load while its server is reloaded.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;

/// Under `scripts/compat`, the others are those of the release.
fn yard() -> Yard {
    let yard = Yard::new([]);
    for name in ["http", "links", "screen"] {
        yard.write(&format!("{name}.so"), built_today(name));
    }
    for name in ["clean_urls", "hello", "qr", "stats", "store"] {
        yard.write(&format!("{name}.so"), built(name));
    }
    yard.write("default.config.toml", "store.path = ':memory:'");
    yard
}

/// A question to the screening service, which the test answers.
struct Question {
    target: String,
    stream: TcpStream,
}

impl Question {
    fn answer(mut self, status: u16) {
        let answer = format!(
            "HTTP/1.1 {status} X\r\nconnection: close\r\nlocation: /\r\ncontent-length: 0\r\n\r\n"
        );
        self.stream.write_all(answer.as_bytes()).unwrap();
    }
}

fn start_screened(yard: &Yard, timeout: f64) -> (Shortener, Receiver<Question>) {
    let (listener, (sender, questions)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    #[cfg(unix)]
    rustix::net::listen(&listener, 1_024).unwrap();
    let url = format!("screen.url=http://{}/check?key=1", listener.local_addr().unwrap());
    thread::spawn(move || {
        listener.incoming().flatten().try_for_each(|stream| {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
            let target =
                head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default().to_owned();
            sender.send(Question { target, stream })
        })
    });
    let mut command =
        yard.command(&format!("run plugins --set {url} --set screen.timeout={timeout}"));
    command.env("NO_PROXY", "127.0.0.1");
    (Shortener::start_by(yard, command), questions)
}

fn next(questions: &Receiver<Question>) -> Question {
    questions.recv_timeout(Duration::from_secs(60)).unwrap()
}

#[test]
fn a_link_is_stored_only_if_the_screening_service_allows_it() {
    let yard = yard();
    let (app, questions) = start_screened(&yard, 1.0);
    let body = r#"{"url": "https://example.com/?a=1&utm_x=2&b=%20", "slug": "a"}"#;
    for (status, expected) in [
        (Some(403), " 422 "),
        (Some(500), " 503 "),
        (Some(302), " 503 "),
        (None, " 503 "),
        (Some(200), " 201 "),
    ] {
        assert_has(app.request("GET /a", ""), [" 404 "]);
        thread::scope(|scope| {
            let response = scope.spawn(|| app.request("POST /links", body));
            let mut question = next(&questions);
            assert_eq!(
                question.target,
                "/check?key=1&url=https%3A%2F%2Fexample.com%2F%3Fa%3D1%26b%3D%2520"
            );
            match status {
                Some(status) => question.answer(status),
                None => assert_eq!(question.stream.read(&mut [0]).unwrap(), 0, "it hangs up"),
            }
            assert_has(response.join().unwrap(), [expected]);
        });
    }
    assert_has(app.request("GET /a", ""), ["302 Found"]);
    assert_has(app.request("GET /stats/a", ""), [r#""visits":1"#]);
    assert_has(app.request("GET /qr/a", ""), ["<svg"]);
    assert!(!app.host.log().contains("key=1"));
    app.host.rpc("reload", json!({"ids": ["screen"]}));
    app.host.wait_until(|| has_unloaded(app.host.status()));
}

#[test]
fn with_no_screening_service_every_link_is_stored_even_through_the_server_of_the_release() {
    let yard = yard();
    yard.write("http.so", built("http"));
    assert_has(
        Shortener::start(&yard).request("POST /links", "url=https://example.com"),
        [" 201 "],
    );
}

#[test]
fn a_client_that_hangs_up_cancels_its_screening() {
    let yard = yard();
    let (app, questions) = start_screened(&yard, 600.0);
    let mut client = TcpStream::connect(&app.address).unwrap();
    write!(client, "POST /links HTTP/1.1\r\ncontent-length: 16\r\n\r\nurl=http://a.com").unwrap();
    let mut question = next(&questions);
    drop(client);
    assert_eq!(question.stream.read(&mut [0]).unwrap(), 0);
}

#[test]
#[cfg(unix)]
fn two_hundred_links_at_once_are_each_screened_once_while_screen_and_links_are_reloaded() {
    const DELAY: Duration = Duration::from_millis(300);
    let yard = yard();
    yard.write("plugyard.toml", "stop-timeout = 60");
    let (app, questions) = start_screened(&yard, 60.0);
    let post = |number: usize| {
        // Two requests ask for each slug, and every tenth pair is to be refused.
        let host = if (number / 2).is_multiple_of(10) { "bad" } else { "good" };
        app.request(
            "POST /links",
            &format!("url=https://{host}.example/{number}&slug=s{}", number / 2),
        )
    };
    let answer_all = |batch: Vec<(Instant, Question)>| {
        Vec::from_iter(batch.into_iter().map(|(asked, question)| {
            // The service takes this long, which is the work to be overlapped.
            thread::sleep(DELAY.saturating_sub(asked.elapsed()));
            let target = question.target.clone();
            question.answer(if target.contains("bad") { 403 } else { 200 });
            target
        }))
    };
    let take = |count| {
        Vec::from_iter((0..count).map(|_| next(&questions)).map(|own| (Instant::now(), own)))
    };

    let began = Instant::now();
    let (responses, mut screened, threads, greeting) = thread::scope(|scope| {
        let mut clients = Vec::from_iter((0..100).map(|number| scope.spawn(move || post(number))));
        let first = take(100);
        let reload = scope.spawn(|| app.host.rpc("reload", json!({"ids": ["screen", "links"]})));
        app.host.wait_for_log("waiting for the calls to");
        clients.extend((100..200).map(|number| scope.spawn(move || post(number))));
        app.host.wait_until(|| app.host.feature("http")["calls_awaiting"] == 200);
        let (threads, asked) = (app.host.figure("Threads"), Instant::now());
        assert_has(app.request("GET /hello", ""), ["200 OK"]);
        let greeting = asked.elapsed();
        let mut screened = answer_all(first);
        assert_eq!(reload.join().unwrap()[1]["generation"], 2);
        screened.extend(answer_all(take(100)));
        (
            Vec::from_iter(clients.into_iter().map(|own| own.join().unwrap())),
            screened,
            threads,
            greeting,
        )
    });
    println!(
        "200 links in {:?}, /hello in {greeting:?} meanwhile, {threads} threads",
        began.elapsed()
    );

    for (pair, responses) in responses.chunks(2).enumerate() {
        let mut statuses = [0, 1].map(|at| &responses[at][9..12]);
        statuses.sort_unstable();
        assert_eq!(statuses, if pair % 10 == 0 { ["422", "422"] } else { ["201", "409"] });
    }
    screened.sort();
    screened.dedup();
    assert!(screened.len() == 200 && questions.try_recv().is_err() && threads < 40);
}

#[test]
fn a_connection_goes_on_across_a_reload_of_the_server_even_in_the_middle_of_a_request() {
    for flags in ["", " --isolate http"] {
        let yard = yard();
        let app = Shortener::start_by(&yard, yard.command(&format!("run plugins{flags}")));
        let greet = |mut stream: &TcpStream, rest: &str| {
            stream.write_all(rest.as_bytes()).unwrap();
            let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
            assert!(lines.any(|line| line.starts_with("Hello")), "{}", app.host.log());
        };
        let [fresh, used, mut begun] = [(); 3].map(|()| TcpStream::connect(&app.address).unwrap());
        let request = "GET /hello HTTP/1.1\r\n\r\n";
        [&used, &begun].into_iter().for_each(|stream| greet(stream, request));
        app.host.rpc("reload", json!({"ids": ["http"]}));
        begun.write_all(&request.as_bytes()[..9]).unwrap();
        greet(&used, request);
        thread::scope(|scope| {
            scope.spawn(|| app.host.rpc("reload", json!({"ids": ["http"]})));
            greet(&begun, &request[9..]);
        });
        [&fresh, &used].into_iter().for_each(|stream| greet(stream, request));
        assert_eq!(app.host.feature("http")["generation"], 3);
    }
}

#[test]
#[cfg(unix)]
fn under_load_reloads_of_the_server_itself_fail_no_request() {
    for connection in ["keep-alive", "close"] {
        let yard = yard();
        let app = Shortener::start(&yard);
        let mut wrk = Command::new("wrk");
        wrk.args([
            "-t1",
            "-c16",
            "-d600s",
            "--timeout=60s",
            "-H",
            &format!("Connection: {connection}"),
        ]);
        let wrk = wrk
            .arg(format!("http://{}/hello", app.address))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let visitors = || {
            let response = app.request("GET /hello", "");
            response
                .rsplit(' ')
                .next()
                .unwrap()
                .trim_end_matches(['!', '\n'])
                .parse::<u64>()
                .unwrap()
        };
        let reloads = rounds(10, 1_000);
        for _ in 0..reloads {
            let before = visitors();
            app.host.wait_until(|| visitors() > before + 50);
            assert_eq!(app.host.rpc("reload", json!({"ids": ["http"]}))[0]["state"], "running");
        }
        kill_process(Pid::from_child(&wrk), Signal::INT).unwrap();
        let report = String::from_utf8(wrk.wait_with_output().unwrap().stdout).unwrap();
        println!("{reloads} reloads of http, with {connection}\n{report}");
        assert!(
            report.contains(" requests in")
                && !report.contains("Socket errors")
                && !report.contains("Non-2xx"),
            "{report}"
        );
        assert!(!app.host.log().contains("ERROR"), "{}", app.host.log());
    }
}
