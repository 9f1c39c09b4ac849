import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { root } from '../../scripts/project.js'

// Without what `npm run` hands down, a program behaves as it does in a user's shell.
const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => {
  return !/^(NODE_OPTIONS$|npm_(package_|lifecycle_|config_local_prefix$))/.test(name)
}))

/** Gives a program's standard output, or rejects with all that it printed. */
export function run (cwd, program, ...args) {
  return new Promise((resolve, reject) => execFile(program, args, { cwd, env }, (error, stdout) => {
    if (error) reject(Object.assign(error, { stdout }))
    else resolve(stdout)
  }))
}

/** Runs one of this checkout's development tools. */
export const runTool = (cwd, tool, ...args) =>
  run(cwd, process.execPath, join(root, 'node_modules', '.bin', tool), ...args)

/** Compiles `files` as a strict project does, the declarations of every dependency included. */
export function compile (cwd, files, options) {
  const compilerOptions = {
    strict: true, skipLibCheck: false, target: 'es2022', lib: ['es2022'], types: ['node'], ...options
  }
  writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }))
  return runTool(cwd, 'tsc')
}
