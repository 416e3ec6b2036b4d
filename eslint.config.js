import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'
import { layers } from './scripts/layers.js'
import { privateFields } from './scripts/private-fields.js'

export default defineConfig(
  { ignores: ['dist', 'tmp', '**/node_modules'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
  },
  {
    files: ['src/**/*.ts', 'adapters/**/*.ts'],
    plugins: { herdless: { rules: { layers } } },
    rules: { 'herdless/layers': 'error' },
  },
  {
    files: ['src/**/*.ts', 'adapters/**/*.ts'],
    ignores: ['src/host/**', 'adapters/**/internals.ts'],
    rules: { 'no-restricted-syntax': ['error', ...privateFields] },
  },
  {
    files: ['src/**'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: ['**/adapters/**', 'express', 'fastify', 'fastify-plugin', 'ioredis'] },
      ],
    },
  },
)
