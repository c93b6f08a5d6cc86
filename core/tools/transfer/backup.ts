// A backup of a closed directory, or of a served cluster by its address.
import { doc } from "../../base/values.ts";
import { Cluster } from "../../cluster/cluster.ts";
import { CACHE_SIZE_MB } from "../../cluster/recovery/closed-directory.ts";
import type { BackupResult } from "../../shard/stores/backup.ts";
import { isAddress } from "./locations.ts";
import { connect } from "./remote.ts";

export async function backUp(location: string, destination: string): Promise<BackupResult> {
  if (destination.includes("://")) throw new Error("The destination of a backup is a directory");
  if (isAddress(location)) {
    const client = await connect(location);
    return client.backup(destination).finally(() => client.close());
  }
  const cluster = await Cluster.open({ directory: location, readOnly: true, cacheSizeMB: CACHE_SIZE_MB }, doc());
  return cluster.backup(destination).finally(() => cluster.close());
}
