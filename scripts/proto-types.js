// Generates the TypeScript types of proto/*.proto into src/generated. The options match `loadProto`'s.
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

const root = join(import.meta.dirname, '..');
const protos = readdirSync(join(root, 'proto')).filter((name) => name.endsWith('.proto'));
const options = ['--longs=Number', '--enums=String', '--defaults', '--oneofs', '--grpcLib=@grpc/grpc-js'];
const paths = ['--importFileExtension=.js', '--includeDirs=proto', '--outDir=src/generated'];
execFileSync('node_modules/.bin/proto-loader-gen-types', [...options, ...paths, ...protos], { cwd: root });
