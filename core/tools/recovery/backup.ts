// A backup of a closed directory, or of a served cluster by its address.
import { fileDisk } from "../../../bindings/disk/files.ts";
import { Service } from "../../commands/service.ts";
import { type BackupResult, type Piece, writeBackup } from "../../replication/backup.ts";
import { isAddress } from "../transfer/endpoint.ts";
import { connect } from "../transfer/remote.ts";
import { CACHE_SIZE_MB, Source } from "./source.ts";

export async function backUp(location: string, destination: string): Promise<BackupResult> {
  if (destination.includes("://")) throw new Error("The destination of a backup is a directory");
  if (isAddress(location)) {
    const client = await connect(location);
    return client.backup(destination).finally(() => client.close());
  }
  const source = new Source(location);
  return source.read(async (disk) => {
    const service = await Service.open({ disk, directory: source.directory, cacheSizeMB: CACHE_SIZE_MB });
    async function* pieces(): AsyncGenerator<Piece> {
      yield* service.freeze().pieces();
      source.refuseIfOpened();
    }
    return writeBackup(fileDisk, destination, pieces()).finally(() => service.close());
  });
}
