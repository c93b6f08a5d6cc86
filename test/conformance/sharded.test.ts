import { replayCases } from "./suite.ts";

replayCases({ sharded: true });
