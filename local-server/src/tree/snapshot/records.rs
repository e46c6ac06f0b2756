//! What the backend keeps beside the tree: the outputs under keys, and the counts of instances.

use bytes::Bytes;
use faasfs_proto::limits::MAX_OUTPUT_BYTES;
use faasfs_proto::wire::{ReadOutputRequest, Recorded, ReportRequest, Tally};

use super::Snapshot;
use crate::client::Interrupt;
use crate::error::Error;

impl Snapshot {
    pub fn read_output(&mut self, key: Bytes, recorded: Recorded) -> Result<Vec<u8>, Error> {
        let mut output = recorded.output.to_vec();
        let mut request = ReadOutputRequest {
            snapshot: Some(self.id.clone()),
            key,
            version: recorded.version,
            offset: 0,
        };
        while (output.len() as u64) < recorded.output_bytes {
            request.offset = output.len() as u64;
            let call =
                async |stub: &mut crate::client::Stub| stub.read_output(request.clone()).await;
            let more = self.client.read(Interrupt::Reads, call)?.output;
            if more.is_empty() || output.len() > MAX_OUTPUT_BYTES {
                return Err(self.client.refusal("the output that it sent has the wrong length"));
            }
            output.extend_from_slice(&more);
        }
        Ok(output)
    }

    pub fn take_tally(&mut self) -> Option<Tally> {
        Some(std::mem::take(&mut self.tally)).filter(|tally| *tally != Tally::default())
    }

    /// Counts are not worth an error, or a new connection.
    pub fn report_tally(&mut self) {
        if let Some(tally) = self.take_tally().filter(|_| self.client.is_connected()) {
            let request = ReportRequest { volume: self.id.volume.clone(), tally: Some(tally) };
            let _ = self.client.try_briefly(async |stub| stub.report(request).await);
        }
    }

    pub fn disconnect(&mut self) -> Result<(), Error> {
        self.client.disconnect()
    }
}
