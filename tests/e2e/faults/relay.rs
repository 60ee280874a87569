//! A link to an agent that can be halted before any one of its HTTP/2 data frames.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// What a client sends before its first frame.
const PREFACE_BYTES: usize = 24;
const DATA: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Way {
    ToAgent,
    FromAgent,
}

pub(super) struct Relay {
    pub url: String,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    frames: Mutex<(Vec<Way>, Option<usize>)>,
    halted: watch::Sender<bool>,
}

impl Relay {
    pub(super) async fn to(agent: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            state: Arc::default(),
        };
        let (agent, state) = (agent.to_owned(), relay.state.clone());
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(state.clone().connect(near, agent.clone()));
            }
        });
        relay
    }

    /// Counts data frames from now on, and halts before the one with this number, if any.
    pub(super) fn count(&self, halt_before: Option<usize>) {
        *self.state.frames.lock().unwrap() = (Vec::new(), halt_before);
    }

    pub(super) fn counted(&self) -> Vec<Way> {
        self.state.frames.lock().unwrap().0.clone()
    }

    pub(super) async fn halted(&self) {
        self.state
            .halted
            .subscribe()
            .wait_for(|halted| *halted)
            .await
            .unwrap();
    }

    pub(super) fn resume(&self) {
        self.count(None);
        self.state.halted.send_replace(false);
    }
}

impl State {
    async fn connect(self: Arc<Self>, mut near: TcpStream, agent: String) -> io::Result<()> {
        let mut far = TcpStream::connect(agent).await?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let mut preface = [0; PREFACE_BYTES];
        near.read_exact(&mut preface).await?;
        far.write_all(&preface).await?;
        let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
        tokio::select! {
            ended = self.carry(near_in, far_out, Way::ToAgent) => ended,
            ended = self.carry(far_in, near_out, Way::FromAgent) => ended,
        }
    }

    async fn carry(
        &self,
        mut from: ReadHalf<'_>,
        mut to: WriteHalf<'_>,
        way: Way,
    ) -> io::Result<()> {
        loop {
            let mut frame = vec![0; 9];
            from.read_exact(&mut frame).await?;
            let length = u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize;
            frame.resize(9 + length, 0);
            from.read_exact(&mut frame[9..]).await?;
            if frame[3] == DATA && length > 0 {
                let (counted, halt_before) = &mut *self.frames.lock().unwrap();
                if *halt_before == Some(counted.len()) {
                    self.halted.send_replace(true);
                }
                counted.push(way);
            }
            self.halted
                .subscribe()
                .wait_for(|halted| !halted)
                .await
                .unwrap();
            to.write_all(&frame).await?;
        }
    }
}
