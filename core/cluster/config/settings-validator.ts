// Keeps a mistyped setting out of `config.settings`, where it would silently do nothing.
import { type Doc, doc } from "../../base/values.ts";
import type { Shard } from "../../replication/shard.ts";

export const MAX_CHUNK_SIZE_MB = 1024;
const ns = "config.settings";

function validator(): Doc {
  const bool = { bsonType: "bool" };
  const balancer = {
    _id: { enum: ["balancer"] },
    mode: { enum: ["full", "off"] },
    stopped: bool,
    activeWindow: { bsonType: "object", required: ["start", "stop"] },
    _secondaryThrottle: { bsonType: ["bool", "object"] },
    _waitForDelete: bool,
    attemptToBalanceJumboChunks: bool,
  };
  const chunkSize = {
    _id: { enum: ["chunksize"] },
    value: { bsonType: "number", minimum: 1, maximum: MAX_CHUNK_SIZE_MB },
  };
  const others = { _id: { enum: ["automerge", "autosplit", "ReadWriteConcernDefaults"] } };
  const closed = [balancer, chunkSize].map((properties) => ({ properties, additionalProperties: false }));
  return doc({ $jsonSchema: { oneOf: [...closed, { properties: others }] } });
}

export async function validateSettings(configShard: Shard): Promise<void> {
  const info = await configShard.send({ kind: "describeCollection", ns });
  if (info?.options.has("validator")) return;
  const options = doc({ validator: validator(), validationLevel: "strict", validationAction: "error" });
  await configShard.send({ kind: info ? "modifyCollection" : "createCollection", ns, options });
}
