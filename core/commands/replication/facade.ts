// A replica set that exists only in `hello`. Its hosts all lead to the router, and the cluster's port is its primary.
//
// A driver that has found a replica set drops any host that later says it is mongos, and never comes back to it. So
// once a cluster that was served as a set has grown, drivers' monitors go on being told of a set. The same answer keeps
// a driver on a forwarded port, which is the only one that it can reach.
import { andThen, type MaybePromise } from "../../base/pace.ts";
import { DateTime, type Literal, ObjectId } from "../../base/values.ts";
import { directMember, type Port } from "../../cluster/router/client.ts";
import type { Call } from "../command.ts";
import { isListed, presentedSetName } from "./view.ts";

/** Drivers ignore a primary whose election is older than one that they have seen. */
const LAST_ELECTION = "7fffffff7fffffffffffffff";

export function needsFacade({ router: { topology }, operation: { client, session } }: Call): boolean {
  if (!client.port || directMember(client) || !topology.presentsSet) return false;
  // Handshakes and monitors send no session. An application or a tool that asks does, and learns that there are shards.
  return topology.isSharded ? session.id === undefined : client.port.addresses.setHosts === undefined;
}

export function describeFacade(call: Call, primaryField: string): MaybePromise<{ [name: string]: Literal }> {
  const { router, operation } = call;
  const { addresses, standsFor } = operation.client.port as Port;
  return andThen(router.topology.shards[0].send({ kind: "describeSet" }), ({ config }) => {
    // A driver sends a secondary read only if it knows of a secondary with the right tags. The router then picks the member.
    const others = config.members.filter((member) => isListed(member) && !member.arbiterOnly);
    const isPrimary = standsFor === undefined;
    const { tags } = config.members.find(({ id }) => id === standsFor) ?? config.members[0];
    return {
      hosts: [addresses.router, ...others.flatMap(({ id }) => addresses.setHosts?.get(id) ?? [])],
      setName: presentedSetName(call),
      setVersion: 1,
      [primaryField]: isPrimary,
      secondary: !isPrimary,
      primary: addresses.router,
      tags: tags.size > 0 ? tags : undefined,
      me: isPrimary ? addresses.router : addresses.setHosts?.get(standsFor),
      electionId: isPrimary ? new ObjectId(LAST_ELECTION) : undefined,
      lastWrite: { lastWriteDate: new DateTime(router.clock.now()) },
    };
  });
}
