import { Command, Option } from 'commander';
import type { AgentFlags } from './agent.js';
import type { ExportOptions } from './export.js';
import type { MeterFlags } from './flags.js';
import { holdHeapDown } from './heap.js';
import { Logging } from './log.js';
import type { OperatorOptions } from './operator-flags.js';
import type { QueryOptions } from './query.js';
import type { ReplayFlags } from './replay.js';
import { stopSignal } from './signals.js';
import { version } from './sink-plans.js';

// Each command loads its own code, so that an agent never loads the Kubernetes client.

function examples(...lines: string[]): string {
  return `\nExamples:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}

const repeated = (value: string, others: string[] | undefined) => [...(others ?? []), value];
const caOption = () =>
  new Option('--clickhouse-ca <file>', "the authority that signed ClickHouse's certificate, in PEM");

function withOutputs(command: Command): Command {
  return command
    .option('--config <file>', 'a FlowMeter manifest, as it is applied to a cluster')
    .option('--data-dir <dir>', 'the folder of the embedded store (default: ~/.local/share/weir)')
    .addOption(
      new Option('--clickhouse <url>', 'store in this ClickHouse server instead').conflicts('dataDir'),
    )
    .addOption(caOption())
    .addOption(new Option('--no-store', 'store nothing').conflicts('clickhouse'))
    .option('--otlp <url>', 'export OpenTelemetry metrics; port 4317 means gRPC')
    .option('--otlp-logs <url>', 'export each flow as an OpenTelemetry log record')
    .option('--prometheus <host:port>', 'serve the metrics at /metrics, with no authentication')
    .option('--ipfix <host:port>', 'export IPFIX over UDP, or to tcp://HOST:PORT; repeatable', repeated)
    .option('--no-ipfix-names', 'leave pod, workload and Service names out of IPFIX')
    .option('--sqlite <file>', 'keep flows in this SQLite file too')
    .addOption(new Option('--output <format>', 'what to print on stdout').choices(['ndjson', 'summary']));
}

function withNames(command: Command): Command {
  return command
    .option('--node-name <name>', 'the node on which the traffic was seen')
    .option('--kubeconfig <file>', 'name pods and Services from this cluster')
    .addOption(
      new Option(
        '--inventory <file>',
        'name them from what `kubectl get pods,services,endpointslices,nodes -A -o json` printed',
      ).conflicts('kubeconfig'),
    );
}

const listenOption = () =>
  new Option('--listen <host:port|off>', 'where to answer /healthz and /readyz (default: 127.0.0.1:9410)');
const interfaceOption = (help: string) => new Option('--interface <glob>', help).argParser(repeated);

function addMeters(weir: Command): void {
  withNames(withOutputs(weir.command('run').description('meter this host until stopped')))
    .addOption(interfaceOption('meter these; repeatable (default: all but lo)'))
    .option('--source <name>', "auto (the default), ebpf, pcap, conntrack, synthetic, or a module's file")
    .addOption(listenOption())
    .addHelpText(
      'after',
      examples(
        'sudo weir run',
        "sudo weir run --interface eth0 --interface 'veth*' --no-store --output ndjson",
        'sudo weir run --clickhouse http://localhost:8123 --otlp http://localhost:4317',
        'sudo weir run --no-store --sqlite flows.db --prometheus 127.0.0.1:9415',
        'sudo weir run --no-store --ipfix nfcapd:4739 --ipfix tcp://archive:4739',
        'sudo weir run --no-store --otlp-logs http://localhost:4318',
      ),
    )
    .action(async (flags: MeterFlags) => {
      const stop = stopSignal();
      await (await import('./run.js')).run(flags, new Logging(process.env), stop);
    });

  withNames(withOutputs(weir.command('replay').description('meter capture files')))
    .argument('<file...>', 'pcap or pcapng, gzipped or not; - is stdin')
    .option('--raw', 'count every packet by its outermost IP header, repeats included')
    .addOption(interfaceOption('count only these interfaces of the file; repeatable'))
    .addOption(new Option('--source <name>').choices(['auto', 'file']).hideHelp())
    .addOption(listenOption().hideHelp())
    .addHelpText(
      'after',
      examples(
        'weir replay monday.pcapng.gz',
        'tcpdump -i any -w - | weir replay - --no-store --output ndjson',
        'weir replay node1.pcap --inventory cluster.json --node-name node1',
        'weir replay monday.pcap --no-store --sqlite monday.db --ipfix localhost:4739',
      ),
    )
    .action(async (files: string[], flags: ReplayFlags) => {
      const stop = stopSignal();
      await (
        await import('./replay.js')
      ).replay(files, { ...flags, source: undefined }, new Logging(process.env), stop);
    });

  withOutputs(weir.command('demo').description('run on a synthetic cluster; needs no privileges'))
    .addOption(listenOption())
    .addHelpText(
      'after',
      examples(
        'weir demo',
        'weir demo --prometheus 127.0.0.1:9415',
        "weir query --demo 'SELECT server_workload, sum(bytes) FROM flows GROUP BY ALL'",
      ),
    )
    .action(async (flags: MeterFlags) => {
      const stop = stopSignal();
      await (await import('./run.js')).demo(flags, new Logging(process.env), stop);
    });
}

function addQuery(weir: Command): void {
  weir
    .command('query')
    .description('run SQL on what is stored, also while Weir is running')
    .argument(
      '<sql>',
      'ClickHouse SQL; the tables are flows, flows_1m, flows_1h, interface_traffic and losses',
    )
    .option('--format <name>', 'any ClickHouse format (default: a table on a terminal, else TSV)')
    .option('--data-dir <dir>', 'the folder of the embedded store (default: ~/.local/share/weir)')
    .addOption(new Option('--clickhouse <url>', 'ask this ClickHouse server instead').conflicts('dataDir'))
    .addOption(caOption())
    .option('--config <file>', 'ask the server that this FlowMeter manifest names')
    .option('--demo', 'ask the store of `weir demo`')
    .addHelpText(
      'after',
      examples(
        "weir query 'SELECT client_address, server_address, sum(bytes) AS b FROM flows GROUP BY ALL ORDER BY b DESC LIMIT 10'",
        "weir query --format CSVWithNames 'SELECT * FROM flows WHERE time > now() - 60' > minute.csv",
      ),
    )
    .action(async (sql: string, options: QueryOptions) => (await import('./query.js')).query(sql, options));
}

const TABLES = ['flows', 'flows_1m', 'flows_1h', 'interface_traffic', 'interface_traffic_1h', 'losses'];

function addExport(weir: Command): void {
  weir
    .command('export')
    .description('write stored rows to a file, also while Weir is running')
    .option(
      '--since <time>',
      'from this long ago, such as 1h, or from this time, in UTC (default: the first row)',
    )
    .option('--until <time>', 'up to this, which is left out (default: the last row)')
    .addOption(new Option('--table <name>', 'what to export').choices(TABLES).default('flows'))
    .addOption(
      new Option('--format <name>', "how to write it; by default as -o's extension says, else csv").choices([
        'csv',
        'parquet',
        'ndjson',
        'sqlite',
      ]),
    )
    .option('-o, --output <file>', 'the file to write (default: stdout)')
    .option('--force', 'replace that file if it exists')
    .option('--data-dir <dir>', 'the folder of the embedded store (default: ~/.local/share/weir)')
    .addOption(new Option('--clickhouse <url>', 'read this ClickHouse server instead').conflicts('dataDir'))
    .addOption(caOption())
    .addOption(
      new Option('--sqlite <file>', 'read this SQLite file instead').conflicts([
        'dataDir',
        'clickhouse',
        'clickhouseCa',
        'demo',
      ]),
    )
    .option('--config <file>', 'read the store that this FlowMeter manifest names')
    .option('--demo', 'read the store of `weir demo`')
    .addHelpText(
      'after',
      examples(
        'weir export --since 1h --format csv > flows.csv',
        "weir export --since '2026-01-31 14:00' --until '2026-01-31 14:05' -o incident.db",
        'weir export --clickhouse http://localhost:8123 --table flows_1h --since 30d -o month.parquet',
        'weir export --sqlite flows.db --since 5m --format ndjson | jq .bytes',
      ),
    )
    .action(async (options: ExportOptions) => (await import('./export.js')).exportRows(options));
}

function addPods(weir: Command): void {
  weir
    .command('agent')
    .description("meter a node as the operator says; the DaemonSet's entry point")
    .requiredOption('--feed <url>', "the operator's feed")
    .requiredOption('--feed-ca <file>', "the certificate that signed the feed's")
    .requiredOption('--token-file <file>', "a token of the agents' ServiceAccount")
    .option('--node-name <name>', 'this node (default: WEIR_NODE_NAME, else the host name)')
    .option(
      '--spool-dir <dir>',
      'where rows wait for ClickHouse (default: in memory), and a SQLite file goes',
    )
    .option('--listen <host:port|off>', 'where to answer /healthz and /readyz', '127.0.0.1:9411')
    .addHelpText(
      'after',
      examples('weir agent --feed https://10.0.0.2:9412 --feed-ca ca.crt --token-file token'),
    )
    .action(async (flags: AgentFlags) => {
      const stop = stopSignal();
      holdHeapDown();
      await (await import('./agent.js')).agent(flags, new Logging(process.env).log, stop);
    });

  weir
    .command('operator')
    .description("reconcile the FlowMeter and serve the agents' feed")
    .requiredOption('--agent-image <image>', 'the image that agents run')
    .option('--agent-image-pull-policy <policy>', 'Always, IfNotPresent or Never')
    .option('--agent-image-pull-secret <name>', 'a Secret to pull that image with; repeatable', repeated)
    .option('--agent-priority-class <name>', "the PriorityClass of the agents' pods")
    .option('--kubeconfig <file>', "how to reach the cluster (default: the pod's own ServiceAccount)")
    .option('--namespace <name>', 'where the agents run (default: its own)')
    .option('--feed-listen <host:port>', 'where to serve the feed', '0.0.0.0:9412')
    .option('--feed-url <url>', 'where agents reach the feed (default: through its Service)')
    .option('--health-listen <host:port>', 'where to answer /healthz, /readyz and /metrics', '0.0.0.0:9413')
    .option('--peer-listen <host:port>', 'where other replicas follow this one (default: WEIR_POD_IP:9414)')
    .option('--lease-seconds <seconds>', 'how long a dead leader keeps the Lease', '15')
    .addHelpText('after', examples('weir operator --agent-image weir:0.1.0 --namespace weir'))
    .action(async (options: OperatorOptions) => {
      const stop = stopSignal();
      holdHeapDown();
      await (await import('./operator.js')).operator(options, new Logging(process.env).log, stop);
    });
}

/** The command line. It throws a CommanderError where commander would exit. */
export function program(): Command {
  const weir = new Command('weir')
    .description('Network observability for Kubernetes: every byte, counted once, named, each second.')
    .version(version())
    .exitOverride()
    .configureOutput({ outputError: (text, write) => write(text.replace(/^error:/, 'weir:')) })
    .showHelpAfterError('Add --help to see the flags.')
    .addHelpText(
      'after',
      examples(
        'weir demo',
        'sudo weir run',
        "sudo weir query 'SELECT sum(bytes) FROM flows'",
        'sudo weir export --since 1h -o flows.csv',
        'weir replay capture.pcap',
      ),
    );
  addMeters(weir);
  addQuery(weir);
  addExport(weir);
  addPods(weir);
  return weir;
}
