/** Creates the AWS SDK client for a bucket, with packvault's retries, timeouts and discovery of the region. */
import { S3Client, type S3ClientConfig } from "@aws-sdk/client-s3";
import { parseKnownFiles } from "@smithy/core/config";
import { networkSettings } from "../base/aws-network.ts";
import { PackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";
import { bucketRegionOf } from "./s3-errors.ts";
import { addReplyChecks } from "./s3-reply-checks.ts";
import type { StoreOptions } from "./store.ts";

/** Returns a client for one bucket, and the endpoint if one is configured. It sends no request. */
export async function createS3Client(
  options: StoreOptions = {},
): Promise<{ client: S3Client; endpoint: string | undefined }> {
  const { stallTimeoutMs = 30_000, credentials, profile } = options;
  const inProfile = profile === undefined ? {} : await readProfile(profile);
  const given = options.endpoint || inProfile.endpoint_url;
  const isAws = given?.toLowerCase() === "aws";
  // On Node 20 the SDK warns about its own future releases, which packvault's users cannot act on.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= "true";
  const config: S3ClientConfig = {
    endpoint: isAws ? undefined : checkEndpoint(given),
    ...(isAws && { ignoreConfiguredEndpointUrls: true }),
    // The SDK adds fields to the credentials that it is given.
    ...(credentials && { credentials: { ...credentials } }),
    ...(profile && { profile }),
    maxAttempts: process.env.AWS_MAX_ATTEMPTS ? undefined : 5,
    // The SDK's own checksums are off. Every upload carries Content-MD5, the one that all S3 services verify.
    requestChecksumCalculation: "WHEN_REQUIRED",
    responseChecksumValidation: "WHEN_REQUIRED",
    ...networkSettings({
      connectionTimeoutMs: Math.min(stallTimeoutMs, 10_000),
      stallTimeoutMs,
      maxSockets: 256,
    }),
  };

  // This first client only resolves the SDK's environment variables and configuration files. It sends nothing.
  const configured = new S3Client(config).config;
  // If no region is set, start with any: S3 refuses the request and names the bucket's region.
  let region = options.region ?? inProfile.region ?? (await configured.region().catch(() => "us-east-1"));
  const endpoint = isAws ? undefined : given || checkEndpoint(await configured.serviceConfiguredEndpoint?.());
  const client = new S3Client({
    ...config,
    region: () => Promise.resolve(region),
    // Services other than AWS seldom have a host name for each bucket.
    forcePathStyle: Boolean(endpoint),
  });
  // Switch for good to the region that S3 names. The SDK's followRegionRedirects forgets the region, and so sends
  // every request twice.
  client.middlewareStack.add(
    (next) => async (request) => {
      const tried = region;
      try {
        return await next(request);
      } catch (error) {
        const named = bucketRegionOf(error);
        if (named === undefined || named === tried) throw error;
        region = named;
        return next(request);
      }
    },
    { name: "learnRegion", step: "initialize" },
  );
  addReplyChecks(client);
  return { client, endpoint };
}

/** Returns a profile's settings. For an unknown one the SDK would go on to the machine's own role, so this throws. */
async function readProfile(name: string): Promise<Record<string, string | undefined>> {
  const profiles = await parseKnownFiles({ ignoreCache: true });
  if (Object.hasOwn(profiles, name)) return profiles[name]!;
  throw new PackvaultError("usage", `there is no AWS profile named ${printable(name)}`, {
    remedy: "Add it to ~/.aws/config or ~/.aws/credentials.",
  });
}

function checkEndpoint(endpoint: string | undefined): string | undefined {
  if (!endpoint || (/^\s*https?:\/\//i.test(endpoint) && URL.canParse(endpoint))) return endpoint;
  throw new PackvaultError("usage", "the S3 endpoint is not an HTTP or HTTPS URL", {
    remedy: "Write AWS_ENDPOINT_URL like https://s3.example.com or http://localhost:9000.",
  });
}
