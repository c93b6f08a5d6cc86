// A backup of a closed directory, or of a served cluster by its address.
import { Service } from "../../doors/service.ts";
import type { BackupResult } from "../../replication/backup.ts";
import { isAddress } from "../transfer/endpoint.ts";
import { connect } from "../transfer/remote.ts";
import { CACHE_SIZE_MB } from "./source.ts";

export async function backUp(location: string, destination: string): Promise<BackupResult> {
  if (destination.includes("://")) throw new Error("The destination of a backup is a directory");
  if (isAddress(location)) {
    const client = await connect(location);
    return client.backup(destination).finally(() => client.close());
  }
  const service = await Service.open({ directory: location, readOnly: true, cacheSizeMB: CACHE_SIZE_MB });
  return service.cluster.backup(destination).finally(() => service.close());
}
