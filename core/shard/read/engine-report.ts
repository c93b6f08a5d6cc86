// The `engine` sections of `explain`: which parts of a read run in the engine's scan, and what that read from columns.
import type { Test } from "../../../bindings/engine/programs.ts";
import type { Scan } from "../../../bindings/engine/scan.ts";
import { type Doc, doc, integer } from "../../base/values.ts";
import { callsHost } from "../../query/expression/lower.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import type { Pushdown } from "./pipeline-plan.ts";
import { compilePredicate } from "./predicate.ts";
import { pushStages } from "./pushdown.ts";
import type { Query } from "./query.ts";
import { MAX_ENGINE_TOP } from "./scan-program.ts";
import { Shaping } from "./shaping.ts";

/** `stages` follow the query, and the pushdown is theirs. */
export function describeEnginePlan(query: Query, stages: Pipeline = [], pushdown?: Pushdown): Doc {
  const { plan, filter, prepared } = query;
  const test = plan.exact ? undefined : compilePredicate(filter.condition, prepared.collator);
  const pushed = pushdown ? pushedStages(stages, pushdown).map(({ name }) => name) : [];
  return doc({ filter: test && shareOf(test), stages: [...queryStages(query), ...pushed] });
}

/** Returns how much of the filter the engine decides by itself. */
function shareOf(test: Test): "all" | "part" | "none" {
  if (test.kind === "unknown") return "none";
  if (test.kind === "host" || (test.kind === "expression" && callsHost(test.operand))) return "part";
  const shares = "children" in test ? test.children.map(shareOf) : [];
  if (shares.every((share) => share === "all")) return "all";
  return shares.every((share) => share === "none") ? "none" : "part";
}

function queryStages(query: Query): string[] {
  const { plan, logical } = query;
  if (plan.search || !query.collection) return [];
  const { engineSort, engineProjection, changesDocuments } = new Shaping(query, {});
  const { skip = 0, limit } = logical;
  if (engineSort && !plan.sorted && limit && skip + limit <= MAX_ENGINE_TOP) return ["$sort"];
  return changesDocuments && engineProjection ? ["$project"] : [];
}

function pushedStages(stages: Pipeline, pushdown: Pushdown): Pipeline {
  const front = (pipeline: Pipeline): Pipeline => pipeline.slice(0, pushStages(pipeline).length + 1);
  return pushdown.kind === "groups" && pushdown.ranking ? [...front(stages), ...front(pushdown.later)] : front(stages);
}

/** Adds up what a query's scans have done. */
export class EngineWork {
  private readonly columns = new Set<string>();
  private onColumns = 0;
  private leftToHost = 0;

  add(scan: Scan): void {
    const { paths, documents } = scan.describeColumns();
    for (const path of paths) this.columns.add(path);
    this.onColumns += documents;
    this.leftToHost += scan.doubtCount;
  }

  describe(): Doc {
    return doc({
      columns: [...this.columns],
      docsOnColumns: integer(this.onColumns),
      docsLeftToHost: integer(this.leftToHost),
    });
  }
}
