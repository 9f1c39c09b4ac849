// The names that a sample in the manual may use without declaring them. A sample's own declaration comes first.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Client } from 'fastify-ws-auth/client'
import type { HubCall } from 'fastify-ws-auth/hub'

declare global {
  // Ours and Fastify's, with their real types.
  const Fastify: typeof import('fastify').default
  const wsAuth: typeof import('fastify-ws-auth').default
  const app: FastifyInstance
  const request: FastifyRequest
  const client: Client
  const call: HubCall
  const connect: typeof import('fastify-ws-auth/client').connect
  const addHub: typeof import('fastify-ws-auth/hub').addHub
  const {
    keycloak, auth0, entra, cognito, okta, firebase, supabase, clerk, identityServer
  }: typeof import('fastify-ws-auth/providers')

  // The reader's own.
  const secret: string, token: string, url: string, text: string, tenant: string
  const tenantId: string, clientId: string, ours: string, partner: string
  const sid: string, jti: string, exp: number
  const db: Record<string, (...args: unknown[]) => Promise<any>>
  const model: { answer (question: string, signal: AbortSignal): AsyncIterable<string> }
  /** A server of Hocuspocus 4, which is not installed. */
  const documents: Record<string, (...args: unknown[]) => any>
  const auth: { getAccessToken (options?: { forceRefresh: boolean }): Promise<string> }
  function getToken (): Promise<string>
  function checkPassword (body: unknown): Promise<{ id: string, roles: string[] }>
  function sha256 (text: unknown): string
  function handler (): void
  function render (data: unknown): void
  function store (data: unknown): Promise<void>
  function showSignIn (code: string): void
}
