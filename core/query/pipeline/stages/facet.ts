// `$facet`. Its pipelines run side by side on one pass over the input.
import { fail } from "../../../base/errors.ts";
import type { Doc, Value } from "../../../base/values.ts";
import { checkFieldName } from "../../paths.ts";
import { DecodedRows, NO_ROWS, type RowSource, type Rows, SLICE_BYTES } from "../../rows/rows.ts";
import { heapSize, MAX_VALUE_BYTES } from "../../spill/budget.ts";
import type { PipelineParser, Runner, StageDefinition } from "../definition.ts";
import type { PipelineEnvironment } from "../environment.ts";
import { requireDoc, requireStages } from "../options.ts";
import { BATCH_DOCUMENTS, type Batches, batchesOf, generate } from "../source.ts";
import type { Pipeline, StageNode, StageOf } from "../stage.ts";

/** Shares a source. It reads and decodes the next batch once every open branch has asked for it. */
class Tee {
  private readonly open = new Set<RowSource>();
  private readonly waiting = new Map<RowSource, (rows: Rows | Promise<Rows>) => void>();

  constructor(private readonly input: RowSource) {}

  branch(): RowSource {
    const { input, open } = this;
    const branch: RowSource = {
      get isDone(): boolean {
        return input.isDone || !open.has(branch);
      },
      next: () =>
        new Promise((resolve) => {
          this.waiting.set(branch, resolve);
          this.serve();
        }),
      close: () => {
        this.open.delete(branch);
        this.waiting.get(branch)?.(NO_ROWS);
        this.waiting.delete(branch);
        this.serve();
      },
    };
    this.open.add(branch);
    return branch;
  }

  private serve(): void {
    if (this.waiting.size === 0 || this.waiting.size < this.open.size) return;
    const batch = Promise.resolve()
      .then(() => this.input.next(BATCH_DOCUMENTS, SLICE_BYTES))
      .then((rows) => new DecodedRows(rows.documents()));
    for (const resolve of this.waiting.values()) resolve(batch);
    this.waiting.clear();
  }
}

async function* runFacets(
  input: RowSource,
  facets: ReadonlyMap<string, Runner>,
  environment: PipelineEnvironment,
): Batches {
  const tee = new Tee(input);
  const result = new Map(Array.from(facets.keys(), (name): [string, Doc[]] => [name, []]));
  let bytes = 0;
  let failure: { error: unknown } | undefined;
  const sources = new Map(Array.from(facets, ([name, run]) => [name, run(tee.branch(), environment)]));
  const collect = async ([name, source]: [string, RowSource]): Promise<void> => {
    try {
      for await (const batch of batchesOf(source)) {
        bytes += heapSize(batch);
        if (bytes > MAX_VALUE_BYTES) fail("ExceededMemoryLimit", "The document that $facet builds is too large");
        result.get(name)?.push(...batch);
      }
    } catch (error) {
      failure ??= { error };
      // The first failure stops the other facets.
      await Promise.allSettled(Array.from(sources.values(), (other) => other.close()));
    }
  };
  await Promise.all(Array.from(sources, collect));
  if (failure) throw failure.error;
  yield [result];
}

function parseFacet(operand: Value, parseInner: PipelineParser): StageNode {
  const spec = requireDoc(operand, "The $facet specification", 40169);
  if (spec.size === 0) fail(40169, "The $facet specification must not be empty");
  const facets = new Map<string, Pipeline>();
  for (const [name, stages] of spec) {
    checkFieldName(name);
    if (!Array.isArray(stages)) fail(40170, `The facet '${name}' must be an array of stages`);
    facets.set(name, parseInner(requireStages(stages, `The facet '${name}'`)));
  }
  return { kind: "facet", facets };
}

export const FACET: StageDefinition<StageOf<"facet">> = {
  parsers: { $facet: parseFacet },
  compile({ facets }, context, compileInner) {
    const runners = new Map(Array.from(facets, ([name, facet]) => [name, compileInner(facet, context)]));
    return (input, environment) => generate(runFacets(input, runners, environment), input);
  },
};
