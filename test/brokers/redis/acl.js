import { readFileSync } from 'node:fs'

const page = readFileSync(new URL('../../../docs/scaling.md', import.meta.url), 'utf8')
const [username, ...rules] = /^ACL SETUSER (.*)$/m.exec(page)[1].split(' ')

/** The ACL user that docs/scaling.md prints. */
export const documentedUser = {
  rules,
  clusterRules: /On a Cluster, add `(.*?)`/.exec(page)[1].split(' '),
  clientOptions: { username, password: rules.find((rule) => rule.startsWith('>')).slice(1) }
}
