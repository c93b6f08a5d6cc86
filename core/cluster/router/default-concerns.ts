// The concerns of operations that name none, as `setDefaultRWConcern` has set them.
import { type Doc, doc } from "../../base/values.ts";
import type { ConfigShard } from "../../replication/single-shard.ts";
import type { Operation } from "./operation.ts";

const ID = "ReadWriteConcernDefaults";
const NS = "config.settings";

export class DefaultConcerns {
  read: Doc | undefined;
  write: Doc | undefined;
  /** The stored document, which also has the time of the last change. */
  stored: Doc = doc();

  constructor(private readonly configShard: ConfigShard) {
    this.adopt(configShard.documents(NS).get(ID) ?? doc());
  }

  /** Fills in the concerns that the operation does not name. */
  applyTo(operation: Operation, takesReadConcern: boolean): void {
    if (!this.read && !this.write) return;
    const { read = takesReadConcern ? this.read : undefined, write = this.write, readPreference } = operation.concerns;
    operation.concerns = { read, write, readPreference };
  }

  async save(fields: Doc): Promise<void> {
    const stored: Doc = new Map([["_id", ID], ...fields]);
    this.configShard.documents(NS).put(stored);
    this.adopt(stored);
    await this.configShard.send({ kind: "sync" });
  }

  private adopt(stored: Doc): void {
    this.stored = stored;
    this.read = stored.get("defaultReadConcern") as Doc | undefined;
    this.write = stored.get("defaultWriteConcern") as Doc | undefined;
  }
}
