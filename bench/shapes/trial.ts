// One data set at one size in one engine: it is loaded, and then each chosen shape is timed.
import {
  type ClockKind,
  type Deployment,
  startEmbedded,
  startMongod,
  startServed,
  timed,
} from "../common/deployments.ts";
import { inBatches, Random } from "../common/random.ts";
import { inTempFolder, median } from "../peers.mjs";
import { Digest } from "./digest.ts";
import { NARROW } from "./narrow.ts";
import { NESTED } from "./nested.ts";
import type { Context, DataSet, Shape } from "./shape.ts";
import { WIDE } from "./wide.ts";

export const DATA_SETS: Record<string, DataSet> = { narrow: NARROW, wide: WIDE, nested: NESTED };
const STARTERS = { embedded: startEmbedded, served: startServed, mongod: startMongod };

export interface Trial {
  readonly engine: keyof typeof STARTERS;
  readonly entry: string;
  readonly dataSet: string;
  readonly size: number;
  readonly shapes: readonly string[];
  readonly clock: ClockKind;
}

export interface Outcome {
  /** The time of one request, in the median pass. */
  readonly ms: number;
  readonly digest: string;
  readonly excerpt: string;
}

const PASSES = 3;
/** A pass of a scan reads at least this many documents, so that it is long enough to time. */
const MIN_SCANNED = 20_000;

async function load(dataSet: DataSet, context: Context): Promise<void> {
  const { main, size, random } = context;
  for (const batch of inBatches(size, (id) => dataSet.document(id, size, random))) await main.insertMany(batch);
  await main.createIndexes(dataSet.indexes);
  await dataSet.loadOthers?.(context);
  // An engine that is still writing the load would be timed for that too.
  await context.deployment.client.db("admin").command({ fsync: 1 });
}

async function measure(shape: Shape, base: Context, clock: ClockKind): Promise<Outcome> {
  const repeats = shape.repeats ?? Math.ceil(MIN_SCANNED / base.size);
  const digest = new Digest(shape.order ?? "arrays");
  const times: number[] = [];
  for (let pass = 1; pass <= PASSES; pass++) {
    const context = { ...base, random: new Random(pass) };
    if (shape.writes) await context.scratch.drop();
    await shape.before?.(context);
    const { ms, result } = await timed(clock, context.deployment, async () => {
      const results: unknown[] = [];
      while (results.length < repeats) results.push(await shape.run(context));
      return results;
    });
    times.push(ms / repeats);
    for (const one of result) digest.add(shape.properties ? await shape.properties(one as [], context) : one);
    if (shape.after) digest.add(await shape.after(context));
  }
  return { ms: median(times), digest: digest.finish(), excerpt: digest.excerpt };
}

async function measureAll(trial: Trial, deployment: Deployment): Promise<Outcome[]> {
  const dataSet = DATA_SETS[trial.dataSet];
  const db = deployment.client.db("bench");
  const context: Context = {
    deployment,
    db,
    main: db.collection(dataSet.collection),
    scratch: db.collection("scratch"),
    size: trial.size,
    random: new Random(0),
  };
  await load(dataSet, context);
  const outcomes: Outcome[] = [];
  for (const shape of dataSet.shapes.filter(({ name }) => trial.shapes.includes(name))) {
    const fail = (cause: unknown): never => {
      throw new Error(`"${shape.name}" failed in ${trial.engine}`, { cause });
    };
    outcomes.push(await measure(shape, context, trial.clock).catch(fail));
  }
  return outcomes;
}

/** Resolves to the outcomes in the order in which the data set lists its shapes. */
export function runTrial(trial: Trial): Promise<Outcome[]> {
  return inTempFolder(async (folder: string) => {
    const deployment = await STARTERS[trial.engine]({ entry: trial.entry, folder });
    return measureAll(trial, deployment).finally(deployment.stop);
  });
}
