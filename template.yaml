# The AWS stack: a bucket, three job queues, six functions with their roles, alarms and a dashboard.
#
# A repeated part is written once: `&name` marks it, `*name` repeats it, and `<<: *name` takes those of its keys that
# are not given beside it. The SAM CLI expands these before it uploads the template. CloudFormation itself does not.
AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: packvault keeps git repositories in S3. Every push becomes a recovery point.

Metadata:
  # W1100 warns that `<<` needs packaging, which `sam deploy` always does.
  cfn-lint: { config: { ignore_checks: [W1100] } }
  AWS::CloudFormation::Interface:
    # prettier-ignore
    ParameterGroups:
      - Label: { default: What to archive }
        Parameters: [Sources, Token, TokenSecretArn, Config, SecretPrefix, CodeCommitArn, LfsHosts, Metadata, ScheduleMinutes, Webhook]
      - Label: { default: Monitoring }
        Parameters: [AlarmEmail, NotifyUrl, HeartbeatUrl, StaleAfter, VerifyEvery, LogRetentionDays]
      - Label: { default: Storage }
        Parameters: [ExistingBucket, BucketPrefix, KmsKeyArn, ObjectLockDays, ObjectLockMode, PackStorageClass, OldVersionDays]
      - Label: { default: Retention }
        Parameters: [KeepWithin, KeepLast, KeepDaily, KeepWeekly, KeepMonthly, KeepYearly]
      - Label: { default: A second copy }
        Parameters: [Replica, ReplicaEndpoint, ReplicaRegion, ReplicaSecretArn, ReplicaKmsKeyArn, ReplicaKeepWithin, ReplicaKeepLast, ReplicaKeepDaily, ReplicaKeepWeekly, ReplicaKeepMonthly, ReplicaKeepYearly]
      - Label: { default: Capacity }
        Parameters: [MemoryMB, ScratchMB, TimeoutSeconds, MaxHops, MaxConcurrency, PushConcurrency, UpkeepConcurrency, WebhookConcurrency]
      - Label: { default: Network }
        Parameters: [SubnetIds, SecurityGroupIds, Proxy, ProxyLogin, ProxyForAws, NoProxy, CaCertificate, CaSecretArn]

Parameters:
  Sources:
    Type: String
    Default: ""
    # `sam deploy` cuts a value at its first space, so "a, b" arrives as "a,".
    AllowedPattern: '^(?![\s\S]*[,;|]\s*$)[\s\S]*$'
    ConstraintDescription: must not end in a separator. sam deploy cuts a value at its first space, so write a,b with no spaces
    Description: Organisation, user, group or repository URLs, separated by commas with no spaces. Required unless Config is set.
  Token:
    Type: String
    Default: ""
    NoEcho: true
    Description: A token that can read and list the sources. It is kept in Secrets Manager.
  TokenSecretArn: &secret-arn
    Type: String
    Default: ""
    AllowedPattern: "^$|^arn:[\\w-]+:secretsmanager:.+-\\w{6}$"
    ConstraintDescription: must be a secret's full ARN, with its six-character suffix
    Description: A secret of your own that holds the token or a GitHub App's key, in place of Token.
  Config:
    Type: String
    Default: ""
    AllowedPattern: "^$|^s3://[^/]+/.+$"
    ConstraintDescription: must look like s3://bucket/packvault.yaml
    Description: The S3 URL of a configuration file, for several forges or per-source options.
  SecretPrefix:
    Type: String
    Default: packvault/
    MinLength: 1
    Description: Config may name secrets that start with this. Some continue with "webhook", "notify-" or "replica-", which decides who may read them.
  CodeCommitArn:
    Type: String
    Default: ""
    AllowedPattern: "^$|^arn:[\\w-]+:codecommit:.+$"
    Description: CodeCommit repositories that the archive function's role may pull. It may end in *.
  LfsHosts:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[\w.-]+(:\d+)?(,[\w.-]+(:\d+)?)*$'
    ConstraintDescription: must be hosts such as lfs.example.com:8443, without https://, separated by commas with no spaces
    Description: Other hosts that a repository's .lfsconfig may name as its LFS server. They never get the token.
  Metadata:
    Type: String
    Default: ""
    AllowedValues: ["", "true", "false"]
    Description: true also archives issues, pull requests and releases. Left empty, Config decides, and otherwise they are left out.
  ScheduleMinutes:
    Type: Number
    Default: 360
    MinValue: 15
    MaxValue: 720
    Description: How often the repositories are listed and their checks planned, to catch what webhooks miss.
  Webhook:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: false leaves out the public webhook and the push queue, as a region without Lambda function URLs needs. Pushes then wait for the schedule.

  AlarmEmail:
    Type: String
    Default: ""
    Description: An address to subscribe to the alarm topic.
  NotifyUrl: &secret-url
    Type: String
    Default: ""
    NoEcho: true
    AllowedPattern: '^$|^https?://\S+$'
    ConstraintDescription: must be a URL that starts with https://
    Description: Gets a POST for each alert and new problem, as a Slack or Mattermost webhook takes it. It is kept in Secrets Manager.
  HeartbeatUrl:
    <<: *secret-url
    Description: Is called after each healthy scheduled run, so that an outside monitor notices silence. It is kept in Secrets Manager.
  StaleAfter:
    Type: String
    Default: 26h
    Description: Every repository is compared with its source within this time. One that is not raises an alarm.
  VerifyEvery:
    Type: String
    Default: 7d
    Description: How often each archive is read back and verified.
  LogRetentionDays:
    Type: Number
    Default: 90
    AllowedValues: [1, 3, 5, 7, 14, 30, 60, 90, 120, 150, 180, 365, 400, 545, 731, 1096, 1827, 2557, 3653]

  ExistingBucket:
    Type: String
    Default: ""
    AllowedPattern: "^[a-z0-9.-]*$"
    ConstraintDescription: must be a bucket's name, without s3://
    Description: A bucket to use as it is, in place of a new one.
  BucketPrefix:
    Type: String
    Default: ""
    AllowedPattern: "^([\\w.-]+/)*$"
    ConstraintDescription: must end in a slash, like git/
    Description: A folder in the bucket.
  KmsKeyArn: &key-arn
    Type: String
    Default: ""
    AllowedPattern: "^$|^arn:[\\w-]+:kms:.+:key/.+$"
    Description: The KMS key that encrypts the bucket, in place of S3's own.
  ObjectLockDays:
    Type: Number
    Default: 0
    MinValue: 0
    Description: Locks each stored version for this long. 0 leaves Object Lock off.
  ObjectLockMode:
    Type: String
    Default: GOVERNANCE
    AllowedValues: [GOVERNANCE, COMPLIANCE]
    Description: Nobody can lift a COMPLIANCE lock, not even the account's root user.
  PackStorageClass:
    Type: String
    Default: STANDARD
    AllowedValues: [STANDARD, INTELLIGENT_TIERING, STANDARD_IA, ONEZONE_IA, GLACIER_IR]
    Description: The class for packs and LFS objects of 128 KiB or more.
  OldVersionDays:
    Type: Number
    Default: 30
    MinValue: 1
    Description: How long an overwritten or deleted object can be brought back.

  KeepWithin: &keep-period
    Type: String
    Default: ""
    AllowedPattern: '^$|^([1-9]\d*(h|d|w|mo|y))+$'
    ConstraintDescription: must be a period with its unit and no spaces, such as 36h, 90d, 12w, 6mo or 2y
    Description: Keeps every snapshot of this last period, such as 90d. With no Keep rule, all snapshots stay.
  KeepLast: &keep-count
    Type: String
    Default: ""
    AllowedPattern: '^$|^[1-9]\d{0,8}$|^unlimited$'
    ConstraintDescription: must be a number above zero, or unlimited
    Description: Keeps this many of the latest snapshots.
  KeepDaily:
    <<: *keep-count
    Description: Keeps the last snapshot of each of this many days that have one.
  KeepWeekly:
    <<: *keep-count
    Description: Keeps the last snapshot of each of this many weeks that have one.
  KeepMonthly:
    <<: *keep-count
    Description: Keeps the last snapshot of each of this many months that have one.
  KeepYearly:
    <<: *keep-count
    Description: Keeps the last snapshot of each of this many years that have one.

  Replica:
    Type: String
    Default: ""
    AllowedPattern: '^$|^s3://[a-z0-9.-]+(/[\w.-]+)*/?$'
    ConstraintDescription: must look like s3://bucket or s3://bucket/prefix. A function has no lasting directory
    Description: A second store that upkeep keeps current, as s3://bucket/prefix. It may be in another account.
  ReplicaEndpoint:
    Type: String
    Default: ""
    AllowedPattern: '^$|^https?://[^\s@]+$'
    ConstraintDescription: must be a URL such as https://s3.example.com, with no credentials
    Description: The replica's S3 service, if that is not AWS.
  ReplicaRegion:
    Type: String
    Default: ""
    AllowedPattern: '^[\w-]*$'
    Description: The replica's region, if its service cannot name that itself.
  ReplicaSecretArn:
    <<: *secret-arn
    Description: A secret with the replica's accessKeyId and secretAccessKey, as JSON. Without one, upkeep uses its own role.
  ReplicaKmsKeyArn:
    <<: *key-arn
    Description: The KMS key that the replica's bucket encrypts with, which upkeep's role may then use.
  ReplicaKeepWithin:
    <<: *keep-period
    Description: The replica's own KeepWithin. With no ReplicaKeep rule, it keeps every snapshot.
  ReplicaKeepLast: { <<: *keep-count, Description: The replica's own KeepLast. }
  ReplicaKeepDaily: { <<: *keep-count, Description: The replica's own KeepDaily. }
  ReplicaKeepWeekly: { <<: *keep-count, Description: The replica's own KeepWeekly. }
  ReplicaKeepMonthly: { <<: *keep-count, Description: The replica's own KeepMonthly. }
  ReplicaKeepYearly: { <<: *keep-count, Description: The replica's own KeepYearly. }

  MemoryMB:
    Type: Number
    Default: 1769
    MinValue: 512
    MaxValue: 10240
    Description: Memory for the push, archive, maintain and upkeep functions. Each 1,769 MB brings one CPU. A new account may allow only 3,008.
  ScratchMB:
    Type: Number
    Default: 10240
    MinValue: 512
    MaxValue: 10240
    Description: Their scratch disk. A larger fetch is split into steps.
  TimeoutSeconds:
    Type: Number
    Default: 900
    MinValue: 60
    MaxValue: 900
    Description: The time limit of the archive, maintain and upkeep functions. Longer work continues in the next invocation.
  MaxHops:
    Type: Number
    Default: 200
    MinValue: 1
    Description: How many invocations one job may take.
  MaxConcurrency:
    Type: Number
    Default: 3
    MinValue: 2
    MaxValue: 1000
    Description: How many invocations work on scheduled checks, imports and large fetches at once.
  PushConcurrency:
    Type: Number
    Default: 3
    MinValue: 2
    MaxValue: 1000
    Description: How many invocations work on pushes at once.
  UpkeepConcurrency:
    Type: Number
    Default: 2
    MinValue: 2
    MaxValue: 1000
    Description: How many archives are verified, copied, pruned and swept at once. Keep the sum of this, MaxConcurrency and PushConcurrency at least 4 below the account's quota.
  WebhookConcurrency:
    Type: Number
    Default: 0
    MinValue: 0
    Description: Reserved concurrency that caps the public webhook. 0 sets no cap.

  SubnetIds:
    Type: String
    Default: ""
    AllowedPattern: "^$|^subnet-\\w+(,subnet-\\w+)*$"
    ConstraintDescription: must be subnet ids, separated by commas with no spaces
    Description: Runs all but the webhook in these subnets, to reach a private forge.
  SecurityGroupIds:
    Type: String
    Default: ""
    AllowedPattern: "^$|^sg-\\w+(,sg-\\w+)*$"
    ConstraintDescription: must be security group ids, separated by commas with no spaces
    Description: Required with SubnetIds.
  Proxy:
    Type: String
    Default: ""
    AllowedPattern: '^$|^https?://[\w.:\[\]-]+/?$'
    ConstraintDescription: must look like http://proxy.example.com:3128. Its user name and password go in ProxyLogin
    Description: An HTTP proxy for all functions but the webhook.
  ProxyLogin:
    Type: String
    Default: ""
    NoEcho: true
    AllowedPattern: "^$|^[^:]+:.*$"
    ConstraintDescription: must look like user:password
    Description: The proxy's user:password. It is kept in Secrets Manager, which the functions must reach without the proxy.
  ProxyForAws:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: true sends requests for this region's S3, SQS, SNS and Secrets Manager through the proxy too.
  NoProxy:
    Type: String
    Default: ""
    AllowedPattern: '^$|^[^\s,]+(,[^\s,]+)*$'
    ConstraintDescription: must be hosts, addresses or CIDR ranges, separated by commas with no spaces
    Description: Other hosts to reach without the proxy.
  CaCertificate:
    Type: String
    Default: ""
    # `sam deploy` cuts PEM text at its first space, which leaves "-----BEGIN".
    AllowedPattern: '^$|^[A-Za-z0-9+/=\s]{200,}$|^(?![\s\S]*PRIVATE KEY)[\s\S]*-----END CERTIFICATE-----\s*$'
    ConstraintDescription: must be a whole certificate. sam deploy cuts a value at its first space, so give the output of base64 -w0 ca.pem
    Description: A private certificate authority to trust as well, as PEM text or as base64 of its file.
  CaSecretArn:
    <<: *secret-arn
    Description: A secret of your own with such certificates, in place of CaCertificate, which holds only 4,096 bytes.

Rules:
  SomethingToArchive:
    Assertions:
      - Assert: !Or [!Not [!Equals [!Ref Sources, ""]], !Not [!Equals [!Ref Config, ""]]]
        AssertDescription: Set Sources or Config.
  SubnetsNeedSecurityGroups:
    Assertions:
      - Assert: !Or [!Equals [!Ref SubnetIds, ""], !Not [!Equals [!Ref SecurityGroupIds, ""]]]
        AssertDescription: Set SecurityGroupIds along with SubnetIds.
  BucketSettingsNeedOurBucket:
    Assertions:
      - Assert: !Or [!Equals [!Ref ExistingBucket, ""], !Equals [!Ref ObjectLockDays, "0"]]
        AssertDescription: This stack does not change an existing bucket. Set Object Lock on the bucket itself.
  ReplicaSettingsNeedReplica:
    RuleCondition: !Equals [!Ref Replica, ""]
    Assertions:
      - Assert: !And
          - !Equals [!Ref ReplicaEndpoint, ""]
          - !Equals [!Ref ReplicaRegion, ""]
          - !Equals [!Ref ReplicaSecretArn, ""]
          - !Equals [!Ref ReplicaKmsKeyArn, ""]
          - !Equals [!Ref ReplicaKeepWithin, ""]
          - !Equals [!Ref ReplicaKeepLast, ""]
          - !Equals [!Ref ReplicaKeepDaily, ""]
          - !Equals [!Ref ReplicaKeepWeekly, ""]
          - !Equals [!Ref ReplicaKeepMonthly, ""]
          - !Equals [!Ref ReplicaKeepYearly, ""]
        AssertDescription: Set Replica, or leave the other Replica parameters empty.
  ProxySettingsNeedProxy:
    RuleCondition: !Equals [!Ref Proxy, ""]
    Assertions:
      - Assert: !And [!Equals [!Ref ProxyLogin, ""], !Equals [!Ref NoProxy, ""]]
        AssertDescription: Set Proxy, or leave ProxyLogin and NoProxy empty.

Conditions:
  HasTokenSecret: !Not [!Equals [!Ref TokenSecretArn, ""]]
  StoresToken: !And [!Not [!Equals [!Ref Token, ""]], !Not [!Condition HasTokenSecret]]
  HasConfig: !Not [!Equals [!Ref Config, ""]]
  SetsMetadata: !Not [!Equals [!Ref Metadata, ""]]
  HasNotifyUrl: !Not [!Equals [!Ref NotifyUrl, ""]]
  HasHeartbeatUrl: !Not [!Equals [!Ref HeartbeatUrl, ""]]
  HasReplica: !Not [!Equals [!Ref Replica, ""]]
  HasReplicaSecret: !Not [!Equals [!Ref ReplicaSecretArn, ""]]
  HasReplicaKmsKey: !Not [!Equals [!Ref ReplicaKmsKeyArn, ""]]
  RoleWritesReplica: !And [!Condition HasReplica, !Not [!Condition HasReplicaSecret]]
  HasProxy: !Not [!Equals [!Ref Proxy, ""]]
  HasProxyLogin: !Not [!Equals [!Ref ProxyLogin, ""]]
  ProxiesAws: !Equals [!Ref ProxyForAws, "true"]
  ProxiesSecrets: !And [!Condition ProxiesAws, !Not [!Condition HasProxyLogin]]
  HasCaSecret: !Not [!Equals [!Ref CaSecretArn, ""]]
  StoresCa: !And [!Not [!Equals [!Ref CaCertificate, ""]], !Not [!Condition HasCaSecret]]
  ReadsOutsideData: !Or
    - !Condition HasTokenSecret
    - !Condition HasConfig
    - !Condition HasReplicaSecret
    - !Condition HasCaSecret
  HasCodeCommit: !Not [!Equals [!Ref CodeCommitArn, ""]]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  MakesBucket: !Equals [!Ref ExistingBucket, ""]
  HasKmsKey: !Not [!Equals [!Ref KmsKeyArn, ""]]
  HasObjectLock: !Not [!Equals [!Ref ObjectLockDays, 0]]
  HasWebhook: !Equals [!Ref Webhook, "true"]
  CapsWebhook: !Not [!Equals [!Ref WebhookConcurrency, 0]]
  InVpc: !And [!Not [!Equals [!Ref SubnetIds, ""]], !Not [!Equals [!Ref SecurityGroupIds, ""]]]
  InChina: !Equals [!Ref AWS::Partition, aws-cn]
  InGovCloud: !Equals [!Ref AWS::Partition, aws-us-gov]
  InEuropeanSovereignCloud: !Equals [!Ref AWS::Partition, aws-eusc]

Globals:
  Function:
    Runtime: nodejs24.x
    Architectures: [arm64]
    Handler: index.handler
    LoggingConfig: { LogGroup: !Ref Logs }
    Environment:
      Variables:
        PACKVAULT_SOURCES: !Ref Sources
        PACKVAULT_CONFIG: !Ref Config
        PACKVAULT_METADATA: !If [SetsMetadata, !Ref Metadata, !Ref AWS::NoValue]
        PACKVAULT_STORE: &store-url !If
          - MakesBucket
          - !Sub s3://${Bucket}/${BucketPrefix}
          - !Sub s3://${ExistingBucket}/${BucketPrefix}
        PACKVAULT_QUEUE_URL: !Ref Queue
        PACKVAULT_ALARM_TOPIC: !Ref AlarmTopic
        # The one dimension of every metric, so that two stacks do not mix.
        POWERTOOLS_SERVICE_NAME: !Ref AWS::StackName
        # Never deployed. `sam local invoke --env-vars` can set only the variables that are named here.
        AWS_ENDPOINT_URL: !Ref AWS::NoValue

Resources:
  # Storage

  Bucket:
    Type: AWS::S3::Bucket
    Condition: MakesBucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      VersioningConfiguration: { Status: Enabled }
      OwnershipControls: { Rules: [{ ObjectOwnership: BucketOwnerEnforced }] }
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - !If
            - HasKmsKey
            - BucketKeyEnabled: true
              ServerSideEncryptionByDefault: { SSEAlgorithm: "aws:kms", KMSMasterKeyID: !Ref KmsKeyArn }
            - ServerSideEncryptionByDefault: { SSEAlgorithm: AES256 }
      ObjectLockEnabled: !If [HasObjectLock, true, !Ref AWS::NoValue]
      ObjectLockConfiguration: !If
        - HasObjectLock
        - ObjectLockEnabled: Enabled
          Rule: { DefaultRetention: { Mode: !Ref ObjectLockMode, Days: !Ref ObjectLockDays } }
        - !Ref AWS::NoValue
      # No rule may expire a current version: a ten-year-old pack is as live as today's.
      LifecycleConfiguration:
        Rules:
          - Id: abandoned-uploads
            Status: Enabled
            AbortIncompleteMultipartUpload: { DaysAfterInitiation: 2 }
          - Id: old-versions
            Status: Enabled
            NoncurrentVersionExpiration: { NoncurrentDays: !Ref OldVersionDays }
            ExpiredObjectDeleteMarker: true

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Condition: MakesBucket
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: TlsOnly
            Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition: { Bool: { "aws:SecureTransport": "false" } }

  # The bulk queue. Changing its logical id or its name would replace it, and lose the jobs in it.
  Queue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-jobs.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      # Hides a job for just longer than the longest run. Only a killed run waits this long: others set their own wait.
      VisibilityTimeout: 960
      MessageRetentionPeriod: 604800
      RedrivePolicy: &redrive { deadLetterTargetArn: !GetAtt DeadLetterQueue.Arn, maxReceiveCount: 8 }

  PushQueue:
    Type: AWS::SQS::Queue
    Condition: HasWebhook
    Properties:
      QueueName: !Sub ${AWS::StackName}-pushes.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      VisibilityTimeout: 130
      MessageRetentionPeriod: 604800
      RedrivePolicy: *redrive

  DeadLetterQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-dead-letters.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  UpkeepQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-upkeep.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      VisibilityTimeout: 960
      MessageRetentionPeriod: 1209600
      RedrivePolicy: { deadLetterTargetArn: !GetAtt UpkeepDeadLetterQueue.Arn, maxReceiveCount: 8 }

  # Upkeep has dead letters of its own. They may be purged, unlike the others, which can hold the only record of a push.
  # And no redrive can then hand a message from the webhook or the archive function to the role that deletes.
  UpkeepDeadLetterQueue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-upkeep-dead-letters.fifo
      FifoQueue: true
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 1209600

  TokenSecret:
    Type: AWS::SecretsManager::Secret
    Condition: StoresToken
    Properties:
      Description: The token with which packvault reads its sources
      SecretString: !Ref Token

  WebhookSecret:
    Type: AWS::SecretsManager::Secret
    Condition: HasWebhook
    Properties:
      Description: The secret to give the forge along with packvault's webhook URL
      GenerateSecretString: { PasswordLength: 40, ExcludePunctuation: true }

  NotifySecret:
    Type: AWS::SecretsManager::Secret
    Condition: HasNotifyUrl
    Properties:
      Description: The URL that gets packvault's notices
      SecretString: !Ref NotifyUrl

  HeartbeatSecret:
    Type: AWS::SecretsManager::Secret
    Condition: HasHeartbeatUrl
    Properties:
      Description: The URL that packvault calls after each healthy scheduled run
      SecretString: !Ref HeartbeatUrl

  ProxySecret:
    Type: AWS::SecretsManager::Secret
    Condition: HasProxyLogin
    Properties:
      Description: The login for packvault's proxy
      SecretString: !Ref ProxyLogin

  # A certificate is no secret, but it would take half of the 4 KB that Lambda allows for variables.
  CaSecret:
    Type: AWS::SecretsManager::Secret
    Condition: StoresCa
    Properties:
      Description: The private certificate authority that packvault trusts
      SecretString: !Ref CaCertificate

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  # Functions. `npm run build` makes their bundles.

  WebhookFunction:
    Type: AWS::Serverless::Function
    Condition: HasWebhook
    Properties:
      Description: Authenticates a forge's event and queues a job
      CodeUri: dist/functions/webhook
      Role: !GetAtt WebhookRole.Arn
      MemorySize: 1024
      Timeout: 20
      ReservedConcurrentExecutions: !If [CapsWebhook, !Ref WebhookConcurrency, !Ref AWS::NoValue]
      # The URL is public. Forges cannot sign as AWS does, so the function checks their signatures itself.
      FunctionUrlConfig: { AuthType: NONE }
      Environment:
        Variables:
          PACKVAULT_WEBHOOK_SECRET: !GetAtt WebhookSecret.Id
          PACKVAULT_QUEUE_URL: !Ref PushQueue
          PACKVAULT_BULK_QUEUE_URL: !Ref Queue

  ScheduleFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Lists every source and queues checks of its repositories
      CodeUri: dist/functions/schedule
      Role: !GetAtt ScheduleRole.Arn
      MemorySize: 1024
      Timeout: 900
      VpcConfig: &vpc !If
        - InVpc
        - SubnetIds: !Split [",", !Ref SubnetIds]
          SecurityGroupIds: !Split [",", !Ref SecurityGroupIds]
        - !Ref AWS::NoValue
      # No retries: a run that fails for one source has already queued the others.
      EventInvokeConfig: { MaximumRetryAttempts: 0 }
      Environment:
        Variables:
          PACKVAULT_TOKEN: !If [StoresToken, !GetAtt TokenSecret.Id, !Ref TokenSecretArn]
          PACKVAULT_STALE_AFTER: !Ref StaleAfter
          PACKVAULT_HEARTBEAT_URL: !If [HasHeartbeatUrl, !GetAtt HeartbeatSecret.Id, !Ref AWS::NoValue]
          # For all but the webhook. Unused variables are left out, since even a name counts towards Lambda's 4 KB.
          <<: &outbound-variables
            PACKVAULT_NOTIFY_URL:
              &notify-secret !If [HasNotifyUrl, !GetAtt NotifySecret.Id, !Ref AWS::NoValue]
            PACKVAULT_PROXY_LOGIN:
              &proxy-secret !If [HasProxyLogin, !GetAtt ProxySecret.Id, !Ref AWS::NoValue]
            PACKVAULT_CA_CERTS: &ca-secret !If
              - StoresCa
              - !GetAtt CaSecret.Id
              - !If [HasCaSecret, !Ref CaSecretArn, !Ref AWS::NoValue]
            HTTPS_PROXY: !If [HasProxy, !Ref Proxy, !Ref AWS::NoValue]
            HTTP_PROXY: !If [HasProxy, !Ref Proxy, !Ref AWS::NoValue]
            NO_PROXY: !If
              - HasProxy
              - !Sub
                - localhost,127.0.0.1,${Services}${Secrets}${NoProxy}
                - Services: !If
                    - ProxiesAws
                    - ""
                    - !Sub s3.${AWS::Region}.${AWS::URLSuffix},sqs.${AWS::Region}.${AWS::URLSuffix},sns.${AWS::Region}.${AWS::URLSuffix},
                  Secrets: !If [ProxiesSecrets, "", !Sub "secretsmanager.${AWS::Region}.${AWS::URLSuffix},"]
              - !Ref AWS::NoValue
      Events:
        Timer:
          Type: ScheduleV2
          Properties:
            ScheduleExpression: !Sub rate(${ScheduleMinutes} minutes)
            Name: !Sub ${AWS::StackName}-schedule
            Input: !Sub '{"periodMinutes": ${ScheduleMinutes}}'
        DueTimer:
          Type: ScheduleV2
          Properties:
            ScheduleExpression: rate(10 minutes)
            Name: !Sub ${AWS::StackName}-checks
            Input: '{"due": true}'

  ArchiveFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Fetches what is new in a repository, checks it and stores it
      CodeUri: dist/functions/archive
      Role: !GetAtt ArchiveRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: !Ref TimeoutSeconds
      VpcConfig: *vpc
      # Lets the function queue its own continuation, which Lambda would stop after 16 hops. MaxHops is the limit.
      RecursiveLoop: Allow
      Environment:
        Variables: &archive-variables
          <<: *outbound-variables
          PACKVAULT_TOKEN: !If [StoresToken, !GetAtt TokenSecret.Id, !Ref TokenSecretArn]
          PACKVAULT_STORAGE_CLASS: !Ref PackStorageClass
          PACKVAULT_MAX_HOPS: !Ref MaxHops
          PACKVAULT_LFS_HOSTS: !Ref LfsHosts
      Events:
        Jobs:
          Type: SQS
          Properties:
            Queue: !GetAtt Queue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !Ref MaxConcurrency }

  # The archive function's code and role, with a queue of its own. PACKVAULT_BULK_QUEUE_URL makes its runs brief.
  PushFunction:
    Type: AWS::Serverless::Function
    Condition: HasWebhook
    # In an upgrade, the others get their new code first, so that they can read what this function writes.
    DependsOn: [ArchiveFunction, MaintainFunction]
    Properties:
      Description: Stores pushes within seconds, and hands larger work to the archive function
      CodeUri: dist/functions/archive
      Role: !GetAtt ArchiveRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: 120
      VpcConfig: *vpc
      # A long job is queued again each time that those before it use up an invocation.
      RecursiveLoop: Allow
      Environment:
        Variables:
          <<: *archive-variables
          PACKVAULT_QUEUE_URL: !Ref PushQueue
          PACKVAULT_BULK_QUEUE_URL: !Ref Queue
      Events:
        Jobs:
          Type: SQS
          Properties:
            Queue: !GetAtt PushQueue.Arn
            BatchSize: 10
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !Ref PushConcurrency }

  MaintainFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Queues a job for each archive whose upkeep is due
      CodeUri: dist/functions/maintain
      Role: !GetAtt MaintainRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: !Ref TimeoutSeconds
      VpcConfig: *vpc
      # No retries: the next run resumes where a failed one stopped.
      EventInvokeConfig: { MaximumRetryAttempts: 0 }
      Environment: &upkeep-environment
        Variables:
          <<: *outbound-variables
          PACKVAULT_UPKEEP_QUEUE_URL: !Ref UpkeepQueue
          PACKVAULT_VERIFY_EVERY: !Ref VerifyEvery
          PACKVAULT_STORAGE_CLASS: !Ref PackStorageClass
          PACKVAULT_MAX_HOPS: !Ref MaxHops
          PACKVAULT_KEEP_WITHIN: !Ref KeepWithin
          PACKVAULT_KEEP_LAST: !Ref KeepLast
          PACKVAULT_KEEP_DAILY: !Ref KeepDaily
          PACKVAULT_KEEP_WEEKLY: !Ref KeepWeekly
          PACKVAULT_KEEP_MONTHLY: !Ref KeepMonthly
          PACKVAULT_KEEP_YEARLY: !Ref KeepYearly
          PACKVAULT_REPLICA: !If [HasReplica, !Ref Replica, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_ENDPOINT: !If [HasReplica, !Ref ReplicaEndpoint, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_REGION: !If [HasReplica, !Ref ReplicaRegion, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_CREDENTIALS: !If [HasReplica, !Ref ReplicaSecretArn, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_KEEP_WITHIN: !If [HasReplica, !Ref ReplicaKeepWithin, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_KEEP_LAST: !If [HasReplica, !Ref ReplicaKeepLast, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_KEEP_DAILY: !If [HasReplica, !Ref ReplicaKeepDaily, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_KEEP_WEEKLY: !If [HasReplica, !Ref ReplicaKeepWeekly, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_KEEP_MONTHLY: !If [HasReplica, !Ref ReplicaKeepMonthly, !Ref AWS::NoValue]
          PACKVAULT_REPLICA_KEEP_YEARLY: !If [HasReplica, !Ref ReplicaKeepYearly, !Ref AWS::NoValue]
      Events:
        Timer:
          Type: ScheduleV2
          Properties:
            ScheduleExpression: rate(3 hours)
            Name: !Sub ${AWS::StackName}-maintain

  # The maintain function's code, role and variables.
  UpkeepFunction:
    Type: AWS::Serverless::Function
    # In an upgrade, these get their new code first, so that they can read what this function writes.
    DependsOn: [ArchiveFunction, ScheduleFunction]
    Properties:
      Description: Verifies, copies, prunes and sweeps one archive
      CodeUri: dist/functions/maintain
      Role: !GetAtt MaintainRole.Arn
      MemorySize: !Ref MemoryMB
      EphemeralStorage: { Size: !Ref ScratchMB }
      Timeout: !Ref TimeoutSeconds
      VpcConfig: *vpc
      # A large archive takes more than the 16 hops that Lambda would allow.
      RecursiveLoop: Allow
      Environment: *upkeep-environment
      Events:
        Jobs:
          Type: SQS
          Properties:
            Queue: !GetAtt UpkeepQueue.Arn
            BatchSize: 1
            FunctionResponseTypes: [ReportBatchItemFailures]
            ScalingConfig: { MaximumConcurrency: !Ref UpkeepConcurrency }

  # Rights: shared policies, then a role for each function. Every key of an archive matches *.git/*.

  CommonPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - { Effect: Allow, Action: [logs:CreateLogStream, logs:PutLogEvents], Resource: !GetAtt Logs.Arn }
          - !If
            - HasConfig
            - Effect: Allow
              Action: s3:GetObject
              Resource: !Sub
                - arn:${AWS::Partition}:s3:::${Path}
                - Path: !Join ["", !Split ["s3://", !Ref Config]]
            - !Ref AWS::NoValue
          - !If
            - HasKmsKey
            - { Effect: Allow, Action: kms:Decrypt, Resource: !Ref KmsKeyArn }
            - !Ref AWS::NoValue
          # Decrypts a secret or a Config file that has a KMS key of its own, if the role may read it anyway.
          - !If
            - ReadsOutsideData
            - Effect: Allow
              Action: kms:Decrypt
              Resource: !Sub arn:${AWS::Partition}:kms:*:*:key/*
              Condition:
                StringLike: { "kms:ViaService": [secretsmanager.*.amazonaws.com, s3.*.amazonaws.com] }
            - !Ref AWS::NoValue

  ReadTokensPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: secretsmanager:GetSecretValue
            Resource:
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SecretPrefix}*
              - !If [StoresToken, !GetAtt TokenSecret.Id, !Ref AWS::NoValue]
              - !If [HasTokenSecret, !Ref TokenSecretArn, !Ref AWS::NoValue]
          # The replica's key can delete, so it is not for a function that reads what a forge sends.
          - Effect: Deny
            Action: secretsmanager:GetSecretValue
            Resource: &replica-secrets
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SecretPrefix}replica-*
              - !If [HasReplicaSecret, !Ref ReplicaSecretArn, !Ref AWS::NoValue]

  # What all but the webhook need to reach other hosts, and to keep a notice until it is sent.
  OutboundPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: secretsmanager:GetSecretValue
            Resource:
              # A secret's ARN ends in a hyphen and six characters, so this also covers one that is named just "notify".
              - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SecretPrefix}notify-*
              - *notify-secret
              - *proxy-secret
              - *ca-secret
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject]
            Resource: &notices !Sub
              - arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_notices/*
              - &bucket { Name: !If [MakesBucket, !Ref Bucket, !Ref ExistingBucket] }

  WriteArchivesPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          # A run lists its archive. S3 also reports a missing key as forbidden without this.
          - &list-bucket
            Effect: Allow
            Action: s3:ListBucket
            Resource: !Sub ["arn:${AWS::Partition}:s3:::${Name}", *bucket]
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject]
            Resource:
              - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/*", *bucket]
              - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_ids/*", *bucket]
          - Effect: Allow
            Action: s3:AbortMultipartUpload
            Resource: !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/*", *bucket]
          - &send-alerts { Effect: Allow, Action: sns:Publish, Resource: !Ref AlarmTopic }
          - &encrypt !If
            - HasKmsKey
            - { Effect: Allow, Action: kms:GenerateDataKey, Resource: !Ref KmsKeyArn }
            - !Ref AWS::NoValue

  # The same rights on the replica's archives as on the store's. A bucket in another account must grant them too.
  ReplicaPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: RoleWritesReplica
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: s3:ListBucket
            Resource:
              !Sub ["arn:${AWS::Partition}:s3:::${Name}", { Name: !Select [2, !Split [/, !Ref Replica]] }]
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject, s3:AbortMultipartUpload]
            Resource: !Sub
              - arn:${AWS::Partition}:s3:::${Path}*.git/*
              # "bucket/prefix/", whether or not Replica ends in a slash.
              - &replica
                Path: !Join [/, !Split [//, !Select [1, !Split ["s3://", !Sub "${Replica}/"]]]]
          - Effect: Allow
            Action: [s3:GetObject, s3:PutObject]
            Resource: !Sub ["arn:${AWS::Partition}:s3:::${Path}_ids/*", *replica]
          - Effect: Allow
            Action: [s3:DeleteObject, s3:GetObjectRetention, s3:GetObjectLegalHold]
            Resource:
              - !Sub ["arn:${AWS::Partition}:s3:::${Path}*.git/objects/*", *replica]
              - !Sub ["arn:${AWS::Partition}:s3:::${Path}*.git/lfs/objects/*", *replica]
          - !If
            - HasReplicaKmsKey
            - { Effect: Allow, Action: [kms:Decrypt, kms:GenerateDataKey], Resource: !Ref ReplicaKmsKeyArn }
            - !Ref AWS::NoValue

  # What Lambda needs to join a VPC. Of AWS's own policies, one lacks DescribeSubnets and one opens every log group.
  VpcPolicy:
    Type: AWS::IAM::ManagedPolicy
    Condition: InVpc
    Properties:
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action:
              - ec2:CreateNetworkInterface
              - ec2:DescribeNetworkInterfaces
              - ec2:DescribeSubnets
              - ec2:DeleteNetworkInterface
              - ec2:AssignPrivateIpAddresses
              - ec2:UnassignPrivateIpAddresses
            Resource: "*"

  WebhookRole:
    Type: AWS::IAM::Role
    Condition: HasWebhook
    Properties:
      AssumeRolePolicyDocument: &trust-lambda
        Version: "2012-10-17"
        Statement: [{ Effect: Allow, Principal: { Service: lambda.amazonaws.com }, Action: sts:AssumeRole }]
      ManagedPolicyArns: [!Ref CommonPolicy]
      Policies:
        - PolicyName: webhook
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: secretsmanager:GetSecretValue
                Resource:
                  - !GetAtt WebhookSecret.Id
                  - !Sub arn:${AWS::Partition}:secretsmanager:${AWS::Region}:${AWS::AccountId}:secret:${SecretPrefix}webhook*
              # The bulk queue takes metadata jobs, and what the push queue refuses. In an upgrade, the role also
              # changes before the function does, which until then sends to the bulk queue.
              - Effect: Allow
                Action: sqs:SendMessage
                Resource: [!GetAtt PushQueue.Arn, !GetAtt Queue.Arn]

  ScheduleRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument: *trust-lambda
      ManagedPolicyArns:
        - !Ref CommonPolicy
        - !Ref ReadTokensPolicy
        - !Ref OutboundPolicy
        - !If [InVpc, !Ref VpcPolicy, !Ref AWS::NoValue]
      Policies:
        - PolicyName: schedule
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # On AWS, SendMessage covers batches too. The ministack emulator asks for SendMessageBatch.
              - Effect: Allow
                Action: [sqs:SendMessage, sqs:SendMessageBatch]
                Resource: !GetAtt Queue.Arn
              - *list-bucket
              - Effect: Allow
                Action: s3:GetObject
                Resource:
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/status.json", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/archives.json", *bucket]
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject]
                Resource:
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_schedule.json", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_checks.json", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_ids/*", *bucket]
              - &delete-notices { Effect: Allow, Action: s3:DeleteObject, Resource: *notices }
              - !If
                - HasHeartbeatUrl
                - {
                    Effect: Allow,
                    Action: secretsmanager:GetSecretValue,
                    Resource: !GetAtt HeartbeatSecret.Id,
                  }
                - !Ref AWS::NoValue
              - *send-alerts
              - *encrypt

  # The archive and push functions read what the forge sends, so they get no right to delete.
  ArchiveRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument: *trust-lambda
      ManagedPolicyArns:
        - !Ref CommonPolicy
        - !Ref ReadTokensPolicy
        - !Ref OutboundPolicy
        - !Ref WriteArchivesPolicy
        - !If [InVpc, !Ref VpcPolicy, !Ref AWS::NoValue]
      Policies:
        - PolicyName: archive
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action:
                  - sqs:ReceiveMessage
                  - sqs:DeleteMessage
                  - sqs:GetQueueAttributes
                  - sqs:ChangeMessageVisibility
                  - sqs:SendMessage
                Resource: [!GetAtt Queue.Arn, !If [HasWebhook, !GetAtt PushQueue.Arn, !Ref AWS::NoValue]]
              - !If
                - HasCodeCommit
                - { Effect: Allow, Action: codecommit:GitPull, Resource: !Ref CodeCommitArn }
                - !Ref AWS::NoValue

  # Of the maintain and upkeep functions. Only this role may queue upkeep or delete from an archive, and it reads no token.
  # It cannot delete the log, nor any old version: what it removes can be brought back for OldVersionDays.
  MaintainRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument: *trust-lambda
      ManagedPolicyArns:
        - !Ref CommonPolicy
        - !Ref OutboundPolicy
        - !Ref WriteArchivesPolicy
        - !If [RoleWritesReplica, !Ref ReplicaPolicy, !Ref AWS::NoValue]
        - !If [InVpc, !Ref VpcPolicy, !Ref AWS::NoValue]
      Policies:
        - PolicyName: maintain
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [s3:GetObject, s3:PutObject]
                Resource: !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}_maintain.json", *bucket]
              # Deleting, and reading locks: S3 shows an object's lock only to a role with both Get rights.
              - Effect: Allow
                Action: [s3:DeleteObject, s3:GetObjectRetention, s3:GetObjectLegalHold]
                Resource:
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/objects/*", *bucket]
                  - !Sub ["arn:${AWS::Partition}:s3:::${Name}/${BucketPrefix}*.git/lfs/objects/*", *bucket]
              - *delete-notices
              - Effect: Allow
                Action:
                  - sqs:ReceiveMessage
                  - sqs:DeleteMessage
                  - sqs:GetQueueAttributes
                  - sqs:ChangeMessageVisibility
                  - sqs:SendMessage
                  - sqs:SendMessageBatch
                Resource: !GetAtt UpkeepQueue.Arn
              - { Effect: Allow, Action: secretsmanager:GetSecretValue, Resource: *replica-secrets }

  # Monitoring

  AlarmTopic:
    Type: AWS::SNS::Topic

  AlarmSubscription:
    Type: AWS::SNS::Subscription
    Condition: HasAlarmEmail
    Properties: { TopicArn: !Ref AlarmTopic, Protocol: email, Endpoint: !Ref AlarmEmail }

  # Alarms on events that the functions count. Each fires when its count over five minutes is above zero.
  FailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A repository could not be archived. `packvault status` says which, and why.
      MetricName: Failures
      <<: &on-any-event
        Namespace: packvault
        Dimensions: [{ Name: service, Value: !Ref AWS::StackName }]
        Statistic: Sum
        Period: 300
        EvaluationPeriods: 1
        ComparisonOperator: GreaterThanThreshold
        Threshold: 0
        TreatMissingData: notBreaching
        AlarmActions: [!Ref AlarmTopic]
  WebhookFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhook could not queue an event. The next scheduled run makes up for it.
      MetricName: WebhookFailures
      <<: *on-any-event
  WebhooksRefusedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhook refused an event for one of your repositories. Check the forge's secret. Until then, pushes wait for the schedule.
      MetricName: WebhooksRefused
      <<: *on-any-event
  SourceFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A source could not be listed or is suddenly empty, or its checks could not be queued. Its token may have expired.
      MetricName: SourceFailures
      <<: *on-any-event
  NoticeFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A notice could not be stored or sent. See the log, and check NotifyUrl.
      MetricName: NoticeFailures
      <<: *on-any-event
  RewritesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A default branch or a tag was rewritten. A message on this topic names the last good snapshot.
      MetricName: Rewrites
      <<: *on-any-event
  MassDeletionsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Many refs were deleted at once. A message on this topic names the last good snapshot.
      MetricName: MassDeletions
      <<: *on-any-event
  DamageAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: An archive failed verification. Run `packvault repair` on it.
      MetricName: Damaged
      <<: *on-any-event
  MaintainFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: An archive could not be verified, pruned or swept. See the log.
      MetricName: MaintainFailures
      <<: *on-any-event
  CopyFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: An archive could not be copied to the replica. See the log, and check the replica's policy or key.
      MetricName: CopyFailures
      <<: *on-any-event

  # Alarms on levels that the functions report once a run. Each keeps its state until the next report.
  StaleAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Repositories have not been confirmed current within StaleAfter. Run `packvault status`.
      MetricName: StaleRepositories
      <<: &on-level { <<: *on-any-event, Statistic: Maximum, TreatMissingData: ignore }
  VanishedAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A repository was deleted or renamed, or the token can no longer see it. The log names it.
      MetricName: VanishedRepositories
      <<: *on-level
  SlowRotationAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Verifying every archive takes over 14 days. Raise UpkeepConcurrency.
      MetricName: LapAge
      # Damage must be found while OldVersionDays still keeps the good version.
      Threshold: 1209600
      <<: *on-level
  ReplicaLagAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The replica is over a day behind the store. Run `packvault status`.
      MetricName: ReplicaLag
      Threshold: 86400
      # Each period holds two reports. So the alarm can end when they stop, as they do if the replica is removed.
      Period: 21600
      TreatMissingData: notBreaching
      <<: *on-level

  # Alarms on silence. Each fires when its count has been zero or missing for 24 hours.
  SilenceAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: No scheduled run has ended in good health for a day.
      MetricName: HealthySchedules
      <<: &on-silence
        <<: *on-any-event
        Period: 3600
        EvaluationPeriods: 24
        ComparisonOperator: LessThanThreshold
        Threshold: 1
        TreatMissingData: breaching
  MaintainSilenceAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The maintain function has not finished a run for a day.
      MetricName: MaintainRuns
      <<: *on-silence

  # Alarms on Lambda's and SQS's own metrics.
  CrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The archive function ran out of time or memory, or could not start. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !Ref ArchiveFunction }]
      # Written out, because YAML parsers limit how far one alias may multiply through others.
      <<: &on-lambda-event
        Namespace: AWS/Lambda
        Statistic: Sum
        Period: 300
        EvaluationPeriods: 1
        ComparisonOperator: GreaterThanThreshold
        Threshold: 0
        TreatMissingData: notBreaching
        AlarmActions: [!Ref AlarmTopic]
  UpkeepCrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The upkeep function ran out of time or memory, or could not start. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !Ref UpkeepFunction }]
      <<: *on-lambda-event
  # The alarms on the webhook and on pushes exist without the webhook too, because the dashboard names every alarm.
  PushCrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The push function ran out of time or memory, or could not start. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !If [HasWebhook, !Ref PushFunction, none] }]
      <<: *on-lambda-event
  WebhookThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Lambda turned a delivery away, so its push waits for the schedule. Raise WebhookConcurrency or the account's quota.
      MetricName: Throttles
      Dimensions: [{ Name: FunctionName, Value: !If [HasWebhook, !Ref WebhookFunction, none] }]
      <<: *on-lambda-event
  # A refused request does not raise this: the handler answers it, and Lambda counts no HTTP status as an error.
  WebhookCrashesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The webhook ran out of time or memory, or could not start, so a push may wait for the schedule. See its log.
      MetricName: Errors
      Dimensions: [{ Name: FunctionName, Value: !If [HasWebhook, !Ref WebhookFunction, none] }]
      <<: *on-lambda-event
  DeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Jobs failed on every retry. Mend the cause, then redrive the dead-letter queue.
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt DeadLetterQueue.QueueName }]
      <<: &on-queue-level { <<: *on-lambda-event, Namespace: AWS/SQS, Statistic: Maximum }
  BacklogAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A job has waited for six hours. Check the archive function's trigger, or raise MaxConcurrency.
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{ Name: QueueName, Value: !GetAtt Queue.QueueName }]
      Threshold: 21600
      <<: *on-queue-level
  PushBacklogAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: A push has waited for ten minutes. Check the push function's trigger and the account's quota, or raise PushConcurrency.
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{ Name: QueueName, Value: !If [HasWebhook, !GetAtt PushQueue.QueueName, none] }]
      Threshold: 600
      <<: *on-queue-level
  UpkeepDeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Upkeep jobs failed on every retry. Mend the cause, then purge upkeep's dead-letter queue. The timer queues them again.
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{ Name: QueueName, Value: !GetAtt UpkeepDeadLetterQueue.QueueName }]
      <<: *on-queue-level
  UpkeepBacklogAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: An upkeep job has waited for three days. Check the upkeep function's trigger, or raise UpkeepConcurrency.
      MetricName: ApproximateAgeOfOldestMessage
      Dimensions: [{ Name: QueueName, Value: !GetAtt UpkeepQueue.QueueName }]
      Threshold: 259200
      <<: *on-queue-level

  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Properties:
      # The name includes the region, because dashboards of all regions share one namespace.
      DashboardName: !Sub ${AWS::StackName}-${AWS::Region}
      DashboardBody: !Sub |
        {"start": "-P7D", "widgets": [
          {"type": "alarm", "width": 24, "height": 3, "properties": {"title": "Alarms", "alarms": [
            "${FailuresAlarm.Arn}", "${CrashesAlarm.Arn}", "${DeadLettersAlarm.Arn}",
            "${BacklogAlarm.Arn}", "${WebhookFailuresAlarm.Arn}", "${SourceFailuresAlarm.Arn}",
            "${StaleAlarm.Arn}", "${SilenceAlarm.Arn}", "${RewritesAlarm.Arn}",
            "${MassDeletionsAlarm.Arn}", "${DamageAlarm.Arn}", "${MaintainFailuresAlarm.Arn}",
            "${MaintainSilenceAlarm.Arn}", "${SlowRotationAlarm.Arn}", "${WebhooksRefusedAlarm.Arn}",
            "${VanishedAlarm.Arn}", "${WebhookThrottlesAlarm.Arn}", "${NoticeFailuresAlarm.Arn}",
            "${WebhookCrashesAlarm.Arn}", "${PushCrashesAlarm.Arn}", "${PushBacklogAlarm.Arn}",
            "${UpkeepCrashesAlarm.Arn}", "${UpkeepDeadLettersAlarm.Arn}", "${UpkeepBacklogAlarm.Arn}",
            "${CopyFailuresAlarm.Arn}", "${ReplicaLagAlarm.Arn}"]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Repositories", "region": "${AWS::Region}", "stat": "Maximum", "period": 3600, "metrics": [
              ["packvault", "ExpectedRepositories", "service", "${AWS::StackName}"],
              ["packvault", "CurrentRepositories", "service", "${AWS::StackName}"],
              ["packvault", "StaleRepositories", "service", "${AWS::StackName}"],
              ["packvault", "VanishedRepositories", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Runs", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "Archived", "service", "${AWS::StackName}"],
              ["packvault", "Unchanged", "service", "${AWS::StackName}"],
              ["packvault", "Continuations", "service", "${AWS::StackName}"],
              ["packvault", "Retries", "service", "${AWS::StackName}"],
              ["packvault", "Failures", "service", "${AWS::StackName}"],
              ["packvault", "NoProgress", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Webhooks", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "WebhooksQueued", "service", "${AWS::StackName}"],
              ["packvault", "WebhooksIgnored", "service", "${AWS::StackName}"],
              ["packvault", "WebhooksRefused", "service", "${AWS::StackName}"],
              ["packvault", "WebhookFailures", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Jobs waiting", "region": "${AWS::Region}", "stat": "Maximum", "period": 300, "metrics": [
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${Queue.QueueName}"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${AWS::StackName}-pushes.fifo"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${UpkeepQueue.QueueName}"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${DeadLetterQueue.QueueName}"],
              ["AWS/SQS", "ApproximateNumberOfMessagesVisible", "QueueName", "${UpkeepDeadLetterQueue.QueueName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "From delivery to commit, 99th percentile", "region": "${AWS::Region}", "stat": "p99", "period": 3600, "metrics": [
              ["packvault", "PushDelay", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Run time, 95th percentile", "region": "${AWS::Region}", "stat": "p95", "period": 3600, "metrics": [
              ["packvault", "RunDuration", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Bytes received and swept", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "ReceivedBytes", "service", "${AWS::StackName}"],
              ["packvault", "SweptBytes", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Bytes stored", "region": "${AWS::Region}", "stat": "Maximum", "period": 3600, "metrics": [
              ["packvault", "StoredBytes", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Upkeep", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "Verified", "service", "${AWS::StackName}"],
              ["packvault", "Damaged", "service", "${AWS::StackName}"],
              ["packvault", "ExpiredSnapshots", "service", "${AWS::StackName}"],
              ["packvault", "CopyFailures", "service", "${AWS::StackName}"],
              ["packvault", "MaintainFailures", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Seconds behind: verification and the replica", "region": "${AWS::Region}", "stat": "Maximum", "period": 10800, "metrics": [
              ["packvault", "LapAge", "service", "${AWS::StackName}"],
              ["packvault", "ReplicaLag", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "History at risk", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "Rewrites", "service", "${AWS::StackName}"],
              ["packvault", "UnservedPushes", "service", "${AWS::StackName}"],
              ["packvault", "MassDeletions", "service", "${AWS::StackName}"]]}},
          {"type": "metric", "width": 8, "height": 6, "properties": {
            "title": "Issues and releases", "region": "${AWS::Region}", "stat": "Sum", "period": 3600, "metrics": [
              ["packvault", "MetadataRuns", "service", "${AWS::StackName}"],
              ["packvault", "MetadataFailures", "service", "${AWS::StackName}"],
              ["packvault", "MetadataRequests", "service", "${AWS::StackName}", {"yAxis": "right"}]]}},
          {"type": "log", "width": 24, "height": 8, "properties": {
            "title": "Latest errors and warnings", "region": "${AWS::Region}", "view": "table",
            "query": "SOURCE '${Logs}' | filter level in ['ERROR', 'WARN'] | fields @timestamp, level, repository, message | sort @timestamp desc | limit 100"}}
        ]}

Outputs:
  WebhookUrl:
    Condition: HasWebhook
    Description: Paste this into the forge's webhook settings.
    Value: !GetAtt WebhookFunctionUrl.FunctionUrl
  WebhookSecretArn:
    Condition: HasWebhook
    Description: The secret that goes with it.
    Value: !GetAtt WebhookSecret.Id
  ShowWebhookSecret:
    Condition: HasWebhook
    Description: A command that prints that secret.
    Value: !Sub aws secretsmanager get-secret-value --region ${AWS::Region} --secret-id ${WebhookSecret.Id} --query SecretString --output text
  Store:
    Description: The CLI's --store.
    Value: *store-url
  DashboardUrl:
    Value: !Sub
      - https://${Host}/cloudwatch/home?region=${AWS::Region}#dashboards:name=${AWS::StackName}-${AWS::Region}
      - Host: !If
          - InChina
          - console.amazonaws.cn
          - !If
            - InGovCloud
            - console.amazonaws-us-gov.com
            - !If [InEuropeanSovereignCloud, console.amazonaws-eusc.eu, console.aws.amazon.com]
  AlarmTopicArn: { Value: !Ref AlarmTopic }
  LogGroup: { Value: !Ref Logs }
  QueueUrl: { Value: !Ref Queue }
  PushQueueUrl: { Condition: HasWebhook, Value: !Ref PushQueue }
  UpkeepQueueUrl: { Value: !Ref UpkeepQueue }
  DeadLetterQueueUrl: { Value: !Ref DeadLetterQueue }
  DeadLetterQueueArn: { Value: !GetAtt DeadLetterQueue.Arn }
  UpkeepDeadLetterQueueUrl: { Value: !Ref UpkeepDeadLetterQueue }
  WebhookFunctionName: { Condition: HasWebhook, Value: !Ref WebhookFunction }
  ScheduleFunctionName: { Value: !Ref ScheduleFunction }
  PushFunctionName: { Condition: HasWebhook, Value: !Ref PushFunction }
  ArchiveFunctionName: { Value: !Ref ArchiveFunction }
  MaintainFunctionName: { Value: !Ref MaintainFunction }
  UpkeepFunctionName: { Value: !Ref UpkeepFunction }
  MaintainRoleArn:
    Description: The role that a replica's bucket policy must name.
    Value: !GetAtt MaintainRole.Arn
