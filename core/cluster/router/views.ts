// Views. Their definitions are the documents of each database's `system.views`; this is the copy that routing reads.
import { valuesEqual } from "../../base/compare.ts";
import { fail } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { type Doc, doc } from "../../base/values.ts";
import { makeCollator } from "../../query/collation/collator.ts";
import { collectionsNamedBy } from "../../query/pipeline/analysis.ts";
import { fullNamespace } from "../../query/pipeline/options.ts";
import { parsePipeline } from "../../query/pipeline/parse.ts";
import type { Pipeline } from "../../query/pipeline/stage.ts";
import { databaseOf } from "../config/namespace.ts";

export interface ViewDefinition {
  readonly ns: string;
  /** A collection or a view of the same database, by its short name. */
  readonly viewOn: string;
  readonly pipeline: Doc[];
  readonly collation: Doc | undefined;
}

/** A view's stages are parsed on first use, so that a definition that was restored and is invalid fails only its readers. */
interface ParsedView extends ViewDefinition {
  stages(): Pipeline;
}

export const SIMPLE_COLLATION = doc({ locale: "simple" });
const MAX_VIEW_DEPTH = 20;

export function viewsNamespace(db: string): string {
  return `${db}.system.views`;
}

export function readView(stored: Doc): ViewDefinition {
  return {
    ns: stored.get("_id") as string,
    viewOn: stored.get("viewOn") as string,
    pipeline: stored.get("pipeline") as Doc[],
    collation: stored.get("collation") as Doc | undefined,
  };
}

/** Returns the view's options as `listCollections` shows them. */
export function viewOptions({ viewOn, pipeline, collation }: ViewDefinition): Doc {
  return doc({ viewOn, pipeline, collation });
}

/** Returns the collation as it is stored, with every field spelled out, or undefined for the simple one. */
export function normalCollation(collation: Doc | undefined): Doc | undefined {
  return makeCollator(collation)?.spec;
}

function parsedView(view: ViewDefinition): ParsedView {
  return { ...view, stages: lazy(() => parsePipeline(view.pipeline)) };
}

export class Views {
  /** The version rises with each change to a view. */
  version = 0;
  private readonly byNs = new Map<string, ParsedView>();

  constructor(private readonly onChange: () => void) {}

  get(ns: string): ParsedView | undefined {
    return this.byNs.get(ns);
  }

  of(db: string): ViewDefinition[] {
    return [...this.byNs.values()].filter(({ ns }) => databaseOf(ns) === db);
  }

  put(view: ViewDefinition): void {
    this.byNs.set(view.ns, parsedView(view));
    this.changed();
  }

  remove(ns: string): void {
    if (this.byNs.delete(ns)) this.changed();
  }

  /** Puts the views in place of all those of the chosen databases. */
  replace(isChosen: (db: string) => boolean, views: readonly ViewDefinition[]): void {
    for (const ns of this.byNs.keys()) if (isChosen(databaseOf(ns))) this.remove(ns);
    for (const view of views) if (isChosen(databaseOf(view.ns))) this.put(view);
  }

  /** Returns the collection under a view, and the stages and collation that make the view of it. */
  resolve(view: ViewDefinition, collation: Doc | undefined): { ns: string; pipeline: Pipeline; collation: Doc } {
    if (collation && !valuesEqual(normalCollation(collation), view.collation)) {
      fail("OptionNotSupportedOnView", "Cannot override a view's default collation");
    }
    let { ns } = view;
    let pipeline: Pipeline = [];
    for (let each = this.get(ns); each; each = this.get(ns)) {
      pipeline = [...each.stages(), ...pipeline];
      ns = `${databaseOf(ns)}.${each.viewOn}`;
    }
    return { ns, pipeline, collation: view.collation ?? SIMPLE_COLLATION };
  }

  /** Refuses a definition that would make a cycle, nest too deep, or rest on a view with another collation. */
  checkGraph(view: ViewDefinition): void {
    const depths = new Map<string, number>();
    const depthOf = ({ ns, viewOn, stages }: ParsedView): number => {
      const db = databaseOf(ns);
      const below = [`${db}.${viewOn}`, ...collectionsNamedBy(stages()).map((each) => fullNamespace(each, db))].map(
        (name) => {
          if (name === view.ns) fail("GraphContainsCycle", `View cycle detected: ${view.ns} depends on itself`);
          const inner = this.get(name);
          if (!inner) return 0;
          if (!valuesEqual(inner.collation, view.collation)) {
            fail("OptionNotSupportedOnView", `View ${view.ns} has conflicting collation with view ${name}`);
          }
          return depths.get(name) ?? depthOf(inner);
        },
      );
      const depth = Math.max(...below) + 1;
      depths.set(ns, depth);
      return depth;
    };
    if (depthOf(parsedView(view)) >= MAX_VIEW_DEPTH)
      fail("ViewDepthLimitExceeded", `View depth limit exceeded; maximum depth is ${MAX_VIEW_DEPTH}`);
  }

  private changed(): void {
    this.version++;
    this.onChange();
  }
}
