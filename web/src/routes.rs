//! What is served on one connection.

use crate::gate::Gate;
use crate::helper::{Helper, Helpers};
use crate::http::{self, Head, Refusal};
use link::Socket;
use std::io;
use std::time::Duration;

/// How long a browser may take to send a request, or to take a part of an answer.
const PATIENCE: Duration = Duration::from_secs(15);
/// How long we go on reading after a refusal, so that the client gets to see it.
const LINGER: Duration = Duration::from_secs(1);

macro_rules! file {
    ($name:literal, $kind:expr) => {
        (concat!("/", $name), $kind, include_str!(concat!("../page/", $name)))
    };
}

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// They hold nothing of the user's, so they need no secret.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    file!("icon.svg", "image/svg+xml"),
    file!("base.css", "text/css; charset=utf-8"),
    file!("views.css", "text/css; charset=utf-8"),
    file!("app.js", SCRIPT),
    file!("compare.js", SCRIPT),
    file!("conflicts.js", SCRIPT),
    file!("deletions.js", SCRIPT),
    file!("dom.js", SCRIPT),
    file!("history.js", SCRIPT),
    file!("list.js", SCRIPT),
    file!("overview.js", SCRIPT),
    file!("server.js", SCRIPT),
    file!("words.js", SCRIPT),
];

enum Answer<'a> {
    Whole(Vec<u8>),
    From(Helper<'a>),
}

pub(crate) async fn attend(socket: Socket, gate: &Gate, helpers: &Helpers<'_>) {
    let mut input = Vec::new();
    let admit = |head: &Head| gate.check_place(head).and_then(|()| gate.check_secret(head));
    while let Some(Ok(request)) =
        turn::unless(turn::sleep(PATIENCE), http::receive(&socket, &mut input, admit)).await
    {
        let is_last = request.as_ref().is_ok_and(|(head, _)| head.is_last());
        let sent = match async { route(request?, gate, helpers).await }.await {
            Ok(Answer::Whole(bytes)) => send(&socket, &bytes).await,
            Ok(Answer::From(helper)) => relay(&socket, helper).await,
            Err(refusal) => return refuse(&socket, refusal).await,
        };
        if sent.is_err() || is_last {
            return;
        }
        turn::pause().await;
    }
}

async fn route<'a>(
    (head, body): (Head, Vec<u8>),
    gate: &Gate,
    helpers: &'a Helpers<'_>,
) -> Result<Answer<'a>, Refusal> {
    gate.check_place(&head)?;
    let (path, query) = head.target.split_once('?').unwrap_or((&head.target, ""));
    if let Some((_, kind, text)) = FILES.iter().find(|(name, ..)| *name == path && head.method == "GET") {
        return Ok(Answer::Whole(http::answer("200 OK", "", kind, text.as_bytes())));
    }
    gate.check_secret(&head)?;
    match (&*head.method, path) {
        // The query is the revision that the page has. If that is the latest, the answer is empty.
        ("GET", "/pairs") => {
            let latest = turn::unless(turn::sleep(PATIENCE), helpers.latest()).await;
            let (revision, line) = latest.ok_or(Refusal::Busy)?;
            let body = if query.parse() == Ok(revision) { &[][..] } else { &line };
            Ok(Answer::Whole(http::answer(
                "200 OK",
                &format!("Revision: {revision}\r\n"),
                "application/json",
                body,
            )))
        }
        ("POST", "/ask") if body.contains(&b'\n') => Err(Refusal::Malformed),
        ("POST", "/ask") => helpers.start(&body).await.map(Answer::From).map_err(|_| Refusal::Busy),
        _ => Err(Refusal::NotFound),
    }
}

async fn send(socket: &Socket, bytes: &[u8]) -> io::Result<()> {
    turn::unless(turn::sleep(PATIENCE), socket.send(bytes))
        .await
        .unwrap_or(Err(io::ErrorKind::TimedOut.into()))
}

async fn refuse(socket: &Socket, refusal: Refusal) {
    let _ = send(socket, &refusal.answer()).await;
    let _ = rustix::net::shutdown(socket, rustix::net::Shutdown::Write);
    let drain = async {
        while socket.receive(&mut [0; 4096]).await.is_ok_and(|count| count > 0) {
            turn::pause().await;
        }
    };
    turn::unless(turn::sleep(LINGER), drain).await;
}

/// Passes on what the helper prints, until it ends or the browser leaves.
async fn relay(socket: &Socket, helper: Helper<'_>) -> io::Result<()> {
    let copy = async {
        let mut room = vec![0; 64 << 10];
        send(socket, http::stream().as_bytes()).await?;
        while let count @ 1.. = helper.output.receive(&mut room).await? {
            send(socket, &http::chunk(&room[..count])).await?;
            turn::pause().await;
        }
        Ok(())
    };
    let leaves = async { socket.receive(&mut [0]).await.and(Err(io::ErrorKind::ConnectionAborted.into())) };
    let result: io::Result<()> = turn::race(copy, leaves).await;
    helper.finish().await;
    result?;
    send(socket, &http::chunk(&[])).await
}
