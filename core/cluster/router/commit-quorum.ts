// `commitQuorum`. Secondaries build an index after the primary, so a quorum is met as a write concern is.
import { fail, hasCode } from "../../base/errors.ts";
import { type Doc, doc } from "../../base/values.ts";
import { demandOf } from "../../replication/set/write-concern.ts";
import type { Shard } from "../../replication/shard.ts";

/** So many members, "majority", "votingMembers", or the name of a write concern mode. */
export type CommitQuorum = number | string;

/** The write concern that stands for the quorum on this shard. Fails if its members can never meet it. */
export async function concernOfQuorum(shard: Shard, quorum: CommitQuorum): Promise<Doc> {
  const { config } = await shard.send({ kind: "describeSet" });
  const voters = config.members.filter(({ arbiterOnly, votes }) => !arbiterOnly && votes > 0);
  const concern = doc({ w: quorum === "votingMembers" ? voters.length : quorum || 1, j: false });
  try {
    demandOf(config, concern);
  } catch (error) {
    if (!hasCode(error, "UnsatisfiableWriteConcern")) throw error;
    fail(278, `${shard.name} has not enough data-bearing members to satisfy the commit quorum`);
  }
  return concern;
}
