/** Upkeep's way to the replica. `status` and `doctor` open it too, so the code lies in a lower folder. */
export { openReplica } from "../credentials/replica.ts";
