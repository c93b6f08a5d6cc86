// A cluster driven through its command table, with plain objects for commands and replies.
import { deserialize, serialize } from "bson";
import { onTestFinished } from "vitest";
import { splitBatch } from "../../../core/base/batch.ts";
import { decode } from "../../../core/base/decode.ts";
import { encode } from "../../../core/base/encode.ts";
import { type Doc, MAX_KEY, MIN_KEY, type Value } from "../../../core/base/values.ts";
import type { ServiceOptions } from "../../../core/commands/command.ts";
import type { Connection } from "../../../core/commands/connection.ts";
import { Service } from "../../../core/doors/service.ts";

export type Plain = ReturnType<typeof deserialize>;

/** Where three equal shares of the hash space meet. */
export const THIRD = 3074457345618258602n;

export const range = (count: number): number[] => Array.from({ length: count }, (_, i) => i);
export const toDoc = (plain: Plain): Doc => decode(serialize(plain));
const toPlain = (bytes: Uint8Array): Plain => deserialize(bytes);

export class Cluster {
  private readonly connection: Connection;

  constructor(
    readonly service: Service,
    shard?: string,
    id = 0,
  ) {
    this.connection = service.connect({ member: shard === undefined ? undefined : { shard, id } });
  }

  /** It is closed when the test ends. */
  static async open(options: ServiceOptions = { shards: 3 }): Promise<Cluster> {
    const service = await Service.open(options);
    onTestFinished(() => service.close());
    return new Cluster(service);
  }

  /** A connection to the shard's own port. */
  on(shard: string): Cluster {
    return new Cluster(this.service, shard);
  }

  /** The reply, with a cursor's id and documents as `id` and `batch`. */
  async run(command: Plain, db = "app"): Promise<Plain> {
    const { body, cursor } = await this.connection.run({ db, body: toDoc(command) });
    const fields = toPlain(encode(body));
    return cursor ? { ...fields, id: cursor.id, ns: cursor.ns, batch: splitBatch(cursor.batch).map(toPlain) } : fields;
  }

  /** All documents of the command's cursor. */
  async all(command: Plain, db = "app"): Promise<Plain[]> {
    let { id, ns, batch: documents } = await this.run(command, db);
    while (id !== 0n) {
      const more = await this.run({ getMore: id, collection: ns.slice(db.length + 1), batchSize: 7 }, db);
      documents = [...documents, ...more.batch];
      id = more.id;
    }
    return documents;
  }

  /** Shards a new collection on one field, with a chunk on each shard. */
  async shard(name: string, field: string, kind: 1 | "hashed", points: Value[]): Promise<void> {
    const { config, topology } = this.service.cluster.router;
    const ns = `app.${name}`;
    const key = toDoc({ [field]: kind });
    const primary = config.ensureDatabase("app", "shard0");
    const { uuid } = await primary.send({ kind: "createCollection", ns, options: new Map() });
    for (const shard of topology.shards) {
      if (shard !== primary) await shard.send({ kind: "createCollection", ns, options: new Map(), uuid });
      await shard.send({
        kind: "createIndexes",
        ns,
        specs: [toDoc({ key: { [field]: kind }, name: `${field}_${kind}` })],
      });
    }
    const bounds = [MIN_KEY, ...points, MAX_KEY].map((value): Doc => new Map([[field, value]]));
    const chunks = range(points.length + 1).map((i) => ({
      min: bounds[i],
      max: bounds[i + 1],
      shard: `shard${i % 3}`,
    }));
    await config.putCollection({ ns, uuid, key, unique: false, chunks });
  }

  /** How many documents each shard stores. */
  stored(name: string, query: Plain = {}): Promise<number[]> {
    const { shards } = this.service.topology;
    return Promise.all(shards.map(async (shard) => (await this.on(shard.name).run({ count: name, query })).n));
  }

  async shardCursors(): Promise<number> {
    return (await Promise.all(this.service.topology.shards.map((shard) => shard.send({ kind: "listCursors" })))).flat()
      .length;
  }
}
