import { replayCases } from "./suite.ts";

replayCases({ sharded: false });
