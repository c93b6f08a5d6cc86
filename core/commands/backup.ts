import { type Batch, EMPTY_BATCH, encodeBatch } from "../base/batch.ts";
import { Binary, type Doc, doc } from "../base/values.ts";
import { Stream } from "../cluster/router/streams.ts";
import type { ClusterImage } from "../replication/image.ts";
import type { BackupPiece } from "../shard/stores/backup.ts";
import { type Commands, command } from "./command.ts";
import { cursorOptions } from "./reads.ts";

const PART_BYTES = 2 ** 20;
const FIRST_PARTS = 4;

/**
 * Each document is `{ stores, operations, isLast }`: a part of a piece. A piece can be larger than a reply, so the
 * client joins the parts up to the last.
 */
class BackupStream extends Stream {
  constructor(private readonly image: ClusterImage<BackupPiece>) {
    super();
  }

  close(): void {
    this.image.release();
  }

  protected async pull(): Promise<Batch> {
    const next = await this.image.pieces.next();
    this.ended = next.done === true;
    if (next.done) return EMPTY_BATCH;
    const { stores, operations } = next.value;
    const parts: Doc[] = [];
    for (let at = 0; at < operations.length; at += PART_BYTES) {
      const part = new Binary(operations.subarray(at, at + PART_BYTES));
      parts.push(doc({ stores: [...stores], operations: part, isLast: at + PART_BYTES >= operations.length }));
    }
    return encodeBatch(parts);
  }
}

export const backupCommands: Commands = {
  shardliteBackup: command({
    arguments: { cursor: cursorOptions },
    privilege: { action: "readBackupFile", resource: "cluster" },
    adminOnly: true,
    async run({ cluster, operation }, { cursor }) {
      const stream = new BackupStream(cluster.freeze("backup"));
      const options = { batchSize: cursor?.batchSize ?? FIRST_PARTS };
      return {
        body: doc(),
        cursor: await cluster.cursors.open(operation, "admin.$cmd.shardliteBackup", stream, options),
      };
    },
  }),
};
