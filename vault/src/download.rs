//! A file on its way out of the vault, piece by piece.

use crate::content::chunks::Chunks;
use crate::format::chunker::{Class, MAX_CHUNK};
use crate::format::keys::ChunkId;
use crate::format::node::StoredFile;
use crate::site::is_local;
use crate::vault::Vault;
use replica::{Piece, RESUMABLE, Reader};
use state::{Cause, Problem, RelPath, Source};
use std::collections::{HashMap, VecDeque};

const PAGE: u64 = 4096;

/// How far one file has got.
pub struct Download {
    file: Result<StoredFile, Problem>,
    /// The next chunk, and where in the file it starts.
    index: usize,
    offset: u64,
    /// How much of the file the receiver has from an earlier try.
    resumed: u64,
    /// Where the receiver's old version has which chunk.
    old: HashMap<ChunkId, u64>,
    ready: VecDeque<Piece<'static>>,
}

impl Download {
    /// Queues `bytes`, which lie at `offset`, with the holes of a sparse file left out.
    fn queue(&mut self, mut bytes: &[u8], mut offset: u64, sparse: bool) {
        while !bytes.is_empty() {
            let length = if sparse { bytes.len().min((PAGE - offset % PAGE) as usize) } else { bytes.len() };
            let (page, rest) = bytes.split_at(length);
            match (self.ready.back_mut(), sparse && page.iter().all(|byte| *byte == 0)) {
                (Some(Piece::Zeros(hole)), true) => *hole += length as u64,
                (Some(Piece::Data(data)), false) => data.to_mut().extend_from_slice(page),
                (_, true) => self.ready.push_back(Piece::Zeros(length as u64)),
                (_, false) => self.ready.push_back(Piece::Data(page.to_vec().into())),
            }
            (bytes, offset) = (rest, offset + length as u64);
        }
    }
}

/// Trouble with one file ends that file. Any other ends the run.
fn spare_the_run<T>(result: Result<T, Problem>) -> Result<Result<T, Problem>, Problem> {
    match result {
        Err(problem) if !is_local(&problem) && problem.cause != Cause::Changed => Err(problem),
        result => Ok(result),
    }
}

impl Vault<'_> {
    /// Begins to read the file that `source` names.
    pub async fn download(&mut self, source: &Source) -> Result<Download, Problem> {
        let file = spare_the_run(self.retrying(async |vault| vault.file(source).await).await)?;
        Ok(Download { file, index: 0, offset: 0, resumed: 0, old: HashMap::new(), ready: VecDeque::new() })
    }

    /// Leaves out of a new download what the receiver has at `path`: a partial file, and with `delta`
    /// the chunks of its old version. A wrong guess fails the receiver's check of the fingerprint.
    pub async fn economize(
        &mut self,
        download: &mut Download,
        reader: &mut Reader,
        path: &RelPath,
        delta: bool,
    ) {
        let Ok(&StoredFile { size, .. }) = download.file.as_ref() else { return };
        if size >= RESUMABLE
            && let Some((length @ 1.., _)) =
                reader.basis(path, false).await.partial.filter(|(length, _)| *length <= size)
        {
            download.resumed = length;
            download.ready.push_back(Piece::Resume(length));
        }
        let old = reader.tree().at(path).and_then(|old| old.file());
        if delta && old.is_some_and(|old| old.size.min(size) >= MAX_CHUNK as u64 / 2) {
            let (mut offset, mut found) = (0, HashMap::new());
            let note = async |chunks: &mut Chunks<'_>, chunk: &[u8]| {
                found.insert(chunks.id(chunk).await, offset);
                offset += chunk.len() as u64;
                Ok(())
            };
            if let Ok(Ok(_)) =
                self.chunks.cut((reader, &path.clone().into()), Class::Data, &|_| {}, note).await
            {
                download.old = found;
            }
        }
    }

    /// Whether another device has pruned a chunk during this run. That is no damage.
    fn was_dropped(&self, id: &ChunkId) -> bool {
        let has_pruned = self.log.last().horizon > self.log.commit(self.began).horizon;
        has_pruned && !self.chunks.has(id) && self.chunks.unreadable.is_empty()
    }

    /// The next piece. An error is the store's as a whole.
    pub async fn next_piece(&mut self, download: &mut Download) -> Result<Piece<'static>, Problem> {
        loop {
            if let Some(piece) = download.ready.pop_front() {
                return Ok(piece);
            }
            let (id, sparse) = match &download.file {
                Err(problem) => return Ok(Piece::Abort(problem.clone())),
                Ok(file) if download.index == file.content.len() => return Ok(Piece::End(file.fingerprint)),
                Ok(_) if turn::stopping() => return Ok(Piece::Abort(Problem::stopped())),
                Ok(file) => (file.content[download.index], file.sparse),
            };
            let (start, known) =
                (download.offset, self.chunks.catalog.find(&id).map(|at| u64::from(at.length)));
            let skipped = download.resumed.saturating_sub(start);
            download.index += 1;
            download.offset += match (known, download.old.get(&id)) {
                (Some(length), _) if length <= skipped => length,
                (Some(length), Some(offset)) => {
                    download
                        .ready
                        .push_back(Piece::Reuse { offset: offset + skipped, length: length - skipped });
                    length
                }
                _ => match spare_the_run(
                    self.retrying(async |vault| vault.chunks.read(&id, Class::Data).await).await,
                )? {
                    Ok(chunk) => {
                        download.queue(
                            chunk.get(skipped as usize..).unwrap_or_default(),
                            start + skipped,
                            sparse,
                        );
                        chunk.len() as u64
                    }
                    Err(_) if self.was_dropped(&id) => return Ok(Piece::Abort(Problem::changed())),
                    Err(problem) => return Ok(Piece::Abort(problem.during("cannot read it from the vault"))),
                },
            };
        }
    }
}
