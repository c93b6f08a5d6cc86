// Keeps what a tree compiles to for the later requests of its shape, which have the same tree.
import type { Collator } from "../../base/compare.ts";
import type { QueryContext } from "../context.ts";
import type { Expression } from "../expression/tree.ts";
import { partsOf } from "./parameters.ts";

interface Entry<Compiled extends object> {
  readonly collator: Collator | undefined;
  /** Folded constants can be of any size, so the garbage collector may take what no request is using. */
  readonly compiled: WeakRef<Compiled>;
}

export class CompiledTrees<Tree extends object, Compiled extends object> {
  /** A tree is "seen" after its first request, and "unshared" if each request must compile it for itself. */
  private readonly entries = new WeakMap<Tree, Entry<Compiled> | "seen" | "unshared">();

  /** `needsRequest` tells whether a tree that names no variable of a request still depends on it. */
  constructor(private readonly needsRequest: (tree: Tree) => boolean) {}

  /**
   * Returns what `compile` gives, or gave before. One tree must always come with the same way to compile it. What
   * requests share is compiled without variables, so that none of one request's can reach another.
   */
  get(tree: Tree, context: QueryContext, compile: (tree: Tree, context: QueryContext) => Compiled): Compiled {
    const { collator } = context;
    const entry = this.entries.get(tree);
    // Many a tree serves one request, and is not worth looking into.
    if (entry === undefined) this.entries.set(tree, "seen");
    if (entry === undefined || entry === "unshared") return compile(tree, context);
    if (entry === "seen" && (this.needsRequest(tree) || namesVariableOf(context, tree))) {
      this.entries.set(tree, "unshared");
      return compile(tree, context);
    }
    const known = entry !== "seen" && entry.collator === collator ? entry.compiled.deref() : undefined;
    if (known) return known;
    const compiled = compile(tree, { collator });
    this.entries.set(tree, { collator, compiled: new WeakRef(compiled) });
    return compiled;
  }
}

/** Looks at the whole tree, since a stage also compiles expressions that it does not evaluate for each document. */
function namesVariableOf(context: QueryContext, part: unknown): boolean {
  const node = part as Expression | undefined;
  if (node?.kind !== "variable") return partsOf(part).some((each) => namesVariableOf(context, each));
  // Only the requests of a user who has logged in have roles.
  return node.name === "USER_ROLES" || context.variables?.has(node.name) === true;
}
