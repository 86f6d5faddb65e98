/** Opens the store that holds the second copy, with its own endpoint, region and credentials. */
import { isSameStore } from "../../archive/copy/lineage.ts";
import { hasCode, PackvaultError } from "../../base/errors.ts";
import { openStore } from "../../store/open.ts";
import type { Store, StoreOptions } from "../../store/store.ts";
import type { Settings } from "../config/settings.ts";
import { membersOf, readSecret } from "./secrets.ts";

type WithReplica = Pick<Settings, "replica" | "env">;

/** Returns undefined if there is no location. Whatever the replica has no setting for is as for the store. */
export async function openReplica(
  { replica, env }: WithReplica,
  location = replica.location,
): Promise<Store | undefined> {
  if (location === undefined) return undefined;
  if (!/^\s*s3:\/\//i.test(location)) return openStore(location);
  const { endpoint, region, credentials } = replica;
  if (
    endpoint !== undefined &&
    !/^aws$/i.test(endpoint) &&
    !(/^https?:/i.test(endpoint) && URL.canParse(endpoint))
  ) {
    throw new PackvaultError("usage", "the replica's endpoint is not an HTTP or HTTPS URL", {
      remedy: "Write it like https://s3.example.com, or as aws for AWS itself.",
    });
  }
  const login = credentials === undefined ? {} : loginOf(await readSecret(credentials, env));
  // Another service may not have the store's storage class.
  const storageClass = endpoint !== undefined || login.profile !== undefined ? "" : undefined;
  return openStore(location, { endpoint, region, storageClass, ...login });
}

/** Whether `store` is the configured replica. One that cannot be opened is not, and using it will say why. */
export async function isReplica(store: Store, settings: WithReplica): Promise<boolean> {
  const { location } = settings.replica;
  // Another bucket or prefix needs no look at the credentials, which may be a secret that the caller cannot read.
  if (location?.startsWith("s3://") && location !== store.location) return false;
  const replica = await openReplica(settings).catch(() => undefined);
  return replica !== undefined && isSameStore(store, replica);
}

/** Lists the replica once. An error then names the replica's settings, where the store's own would name `AWS_…`. */
export async function assertReachable(replica: Store): Promise<void> {
  await replica.folders("").catch((error: unknown) => {
    if (!hasCode(error, "store") || !replica.location.startsWith("s3://")) throw error;
    throw new PackvaultError("store", error.problem, {
      remedy:
        "Check that the replica's bucket exists, and its settings replicaEndpoint, replicaRegion and replicaCredentials.",
      retryable: error.retryable,
    });
  });
}

function loginOf(secret: string): Pick<StoreOptions, "credentials" | "profile"> {
  const profile = /^profile: ?(.+)$/.exec(secret)?.[1];
  if (profile) return { profile };
  const members = membersOf(secret);
  // These names cover those of the AWS CLI's output, its files and its variables.
  const [accessKeyId, secretAccessKey, sessionToken] = ["accesskeyid", "secretaccesskey", "sessiontoken"].map(
    (name) => members?.get(name) || members?.get(`aws${name}`),
  );
  if (accessKeyId && secretAccessKey) return { credentials: { accessKeyId, secretAccessKey, sessionToken } };
  throw new PackvaultError("usage", "the replica's credentials hold no access key", {
    remedy: 'Give {"accessKeyId": "...", "secretAccessKey": "..."}, a reference to that, or profile:NAME.',
  });
}
