import { messageOf, PackvaultError, systemCode, toPackvaultError } from "../base/errors.ts";
import { printable } from "../base/text.ts";

interface SdkError {
  name?: string;
  Code?: string;
  $metadata?: { httpStatusCode?: number; attempts?: number };
  $response?: { headers?: Record<string, string> };
}

/** S3's code for a failure, such as `NoSuchKey`. */
export const nameOf = (error: unknown): string => (error as SdkError).name ?? "";
export const statusOf = (error: unknown): number | undefined => (error as SdkError).$metadata?.httpStatusCode;
export const wasRetried = (error: unknown): boolean => ((error as SdkError).$metadata?.attempts ?? 1) > 1;

/** The region that S3 names when it turns away a request that was meant for another. */
export function bucketRegionOf(error: unknown): string | undefined {
  const region = (error as SdkError).$response?.headers?.["x-amz-bucket-region"] ?? "";
  return [301, 307, 400].includes(statusOf(error) ?? 0) && /^[\w-]+$/.test(region) ? region : undefined;
}

/** The SDK's message when the reply has none. Some services send only a code. */
const noMessage = "UnknownError";

/** A reply without S3's own words in it, such as a web page. */
function isForeign(error: unknown): boolean {
  if (messageOf(error) === noMessage) return !(error as SdkError).Code;
  return nameOf(error) === "UnprovenReply" || /XML parse error/.test(messageOf(error));
}

const checkRegion = "Set AWS_REGION to the bucket's region.";
const checkKeys = "Check the AWS credentials in use (AWS_PROFILE, or AWS_ACCESS_KEY_ID and its secret).";

const remedies: Record<string, string> = {
  NoSuchBucket: "Create it, or check the store's location.",
  AccessDenied:
    "The role needs s3:ListBucket on the bucket, and the right to this operation on its objects and KMS key.",
  CredentialsProviderError: "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.",
  InvalidAccessKeyId: checkKeys,
  SignatureDoesNotMatch: checkKeys,
  InvalidToken: checkKeys,
  ExpiredToken: "Renew the AWS credentials.",
  InvalidObjectState: "The object is in cold storage: restore it in S3 first.",
  InvalidStorageClass: "This service lacks that storage class: unset PACKVAULT_STORAGE_CLASS.",
  NotImplemented: "The service must support conditional writes; `packvault doctor` checks that.",
  RequestTimeTooSkewed: "Set this machine's clock.",
  PermanentRedirect: checkRegion,
  AuthorizationHeaderMalformed: checkRegion,
  IllegalLocationConstraintException: checkRegion,
};

const networkRemedies: [RegExp, string][] = [
  [/^E(CONNREFUSED|NOTFOUND)$/, "Check the network, HTTPS_PROXY, AWS_REGION and AWS_ENDPOINT_URL."],
  [/^EPROTO$|WRONG_VERSION/, "If the service has no TLS, start AWS_ENDPOINT_URL with http://."],
  [/SELF_SIGNED|^UNABLE_TO_/, "To trust a private certificate authority, set NODE_EXTRA_CA_CERTS."],
];

const passingNames =
  /^(TimeoutError|RequestTimeout|SlowDown|InternalError|BadDigest|NoSuchUpload|UnprovenReply)$/;
const passingCodes =
  /^E(CONN\w+|PIPE|TIMEDOUT|HOSTUNREACH|NET\w+|NOTFOUND|AI_AGAIN|RR_STREAM_PREMATURE_CLOSE)$/;

export function isPassing(error: unknown): boolean {
  if (error instanceof PackvaultError) return error.retryable;
  const status = statusOf(error) ?? 0;
  if (passingNames.test(nameOf(error)) || passingCodes.test(systemCode(error) ?? "")) return true;
  return [408, 409, 429].includes(status) || (status >= 500 && status !== 501 && status !== 507);
}

/** Translates whatever the SDK threw while trying to `verb` the object at `url`. */
export function s3Error(verb: string, url: string, error: unknown): PackvaultError {
  const name = nameOf(error);
  if (error instanceof PackvaultError || name === "AbortError") return toPackvaultError(error);
  const httpStatus = statusOf(error);
  const problem = printable(`cannot ${verb} ${url}: ${causeOf(error, url)}`);
  if (httpStatus === 507 || /StorageFull|QuotaExceeded/.test(name)) {
    const remedy = "The store is full: free some space there, or raise its quota.";
    return new PackvaultError("disk-full", problem, { remedy, httpStatus, cause: error });
  }
  return new PackvaultError("store", problem, {
    remedy: remedyFor(error),
    retryable: isPassing(error),
    httpStatus,
    cause: error,
  });
}

function remedyFor(error: unknown): string | undefined {
  if (isForeign(error)) return "Check that AWS_ENDPOINT_URL, if it is set, is the service's S3 API.";
  const code = systemCode(error) ?? "";
  return networkRemedies.find(([pattern]) => pattern.test(code))?.[1] ?? remedies[nameOf(error)];
}

function causeOf(error: unknown, url: string): string {
  const name = nameOf(error);
  const status = statusOf(error);
  if (name === "NoSuchBucket") return `the bucket ${url.split("/")[2]} does not exist (${name})`;
  if (name === "CredentialsProviderError") return `no usable AWS credentials (${messageOf(error)})`;
  if (isForeign(error)) return `the reply is not one of S3's (HTTP ${status})`;
  if (messageOf(error) === noMessage) return `${name} (HTTP ${status})`;
  // A failure to connect to each of several addresses has a code and no message.
  const words = messageOf(error).split("\n")[0] || systemCode(error);
  return status === undefined ? `${words}` : `${words} (${name}, HTTP ${status})`;
}
