//! Other ways to the test server: a slow link, which all connections share, and TLS.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::Mutex,
    time::sleep,
};
use tokio_rustls::TlsAcceptor;

const PIECE_LEN: usize = 32 << 10;

/// One direction of the link. Connections take turns, a piece at a time.
struct Wire {
    bytes_per_second: u32,
    turn: Mutex<()>,
}

pub async fn relay(listener: TcpListener, server: SocketAddr, bytes_per_second: u32) {
    let [up, down] = [(); 2].map(|()| {
        Arc::new(Wire {
            bytes_per_second,
            turn: Mutex::default(),
        })
    });
    while let Ok((near, _)) = listener.accept().await {
        let Ok(far) = TcpStream::connect(server).await else {
            return;
        };
        let _ = (near.set_nodelay(true), far.set_nodelay(true));
        let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
        let (up, down) = (up.clone(), down.clone());
        tokio::spawn(async move {
            tokio::select! {
                _ = up.carry(from_near, to_far) => {}
                _ = down.carry(from_far, to_near) => {}
            }
        });
    }
}

pub async fn relay_tls(listener: TcpListener, server: SocketAddr, tls: TlsAcceptor) {
    while let Ok((near, _)) = listener.accept().await {
        let _ = near.set_nodelay(true);
        let handshake = tls.accept(near);
        tokio::spawn(async move {
            let (mut near, mut far) = (handshake.await?, TcpStream::connect(server).await?);
            far.set_nodelay(true)?;
            io::copy_bidirectional(&mut near, &mut far).await
        });
    }
}

impl Wire {
    async fn carry(&self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> io::Result<()> {
        let mut piece = vec![0; PIECE_LEN];
        while let len @ 1.. = from.read(&mut piece).await? {
            let turn = self.turn.lock().await;
            sleep(Duration::from_secs(len as u64) / self.bytes_per_second).await;
            drop(turn);
            to.write_all(&piece[..len]).await?;
        }
        Ok(())
    }
}
