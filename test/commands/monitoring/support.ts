import { nextTurn } from "../../../core/base/pace.ts";
import type { Cluster, Plain } from "../../cluster/router/cluster.ts";

export async function logOf(cluster: Cluster): Promise<Plain[]> {
  const { log } = await cluster.run({ getLog: "global" }, "admin");
  return log.map((line: string) => JSON.parse(line));
}

/** Asks again at each turn of the event loop. */
export async function until<T>(look: () => Promise<T | undefined | false>): Promise<T> {
  for (;;) {
    const found = await look();
    if (found) return found;
    await nextTurn();
  }
}
