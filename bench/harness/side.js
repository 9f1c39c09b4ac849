import { logins } from './tokens.js'

/** One contender in a scenario: its server, and the load process that talks to it. */
export class Side {
  constructor ({ name, wire, ca, profiled }, server, load, port) {
    Object.assign(this, { name, wire, ca, server, load, port })
    /** The processes that `--profile` looks at, by name. */
    this.profiled = profiled ? { server } : {}
  }

  /** Takes a number of users, counted from `first`, or their logins. */
  async connect (users, first) {
    await this.load.call(
      'connect',
      { port: this.port, wire: this.wire, ca: this.ca, uploadPort: this.uploadPort },
      Array.isArray(users) ? users : await logins(users, first)
    )
  }

  async disconnect () {
    await this.load.call('disconnect')
    await this.server.call('emptied')
  }

  /** Has the server send a plan, and gives the number of deliveries once every byte of them has arrived. */
  async deliver (plan) {
    const { first, deliveries } = await this.load.call('expect', plan)
    await this.server.call('send', { ...plan, first })
    await this.load.call('settled')
    return deliveries
  }
}
