openapi: 3.1.0
info:
  title: Muhar's internal APIs
  version: "1"
  license: { name: Apache-2.0, identifier: Apache-2.0 }
  description: |
    What the KMS asks of the KYC service, the CA and the SAM. A CA can put its own KYC system behind
    the `/kyc` paths, or its own CA software behind the `/ca` paths.

    `docs/protocol.md` gives the bytes of envelopes, statements and the `muhar-mac` header, which
    every request and every 200 response carries. `esign.xsd` gives the eKycResp.
security:
  - { tls: [], mac: [] }

paths:
  /kyc/1/initiate:
    post:
      summary: Initiate Authentication (Remote 5.1)
      description: >-
        Answer alike whether or not the account exists. Keep the nonce under `txn`, for one use.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Challenge" }

  /kyc/1/authenticate:
    post:
      summary: Authenticate (Remote 5.2)
      description: >-
        Open the envelope, and check its username, the PIN proof if its purpose takes one, and the
        second factor. Count the attempt durably before answering. Refuse with `not_authenticated`
        for every cause alike. `kyc_response` is the signed eKycResp for `enrol` and `sign-once`, and
        otherwise null. `new_pin` comes with `change-kyc-pin` and `activate` alone, and is set in the
        same commit. `aliases` are the account's other signer ids, for `waiting`. Refuse `sign` and
        `sign-once` with `bad_envelope` unless `is_for_transaction`. `earlier` is a grant for `enrol` or
        `sign` with the same binding, and stands for the second factor of one intent; refuse with
        `expired` once it no longer does.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, login]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    login: { $ref: "#/components/schemas/Envelope" }
                    new_pin: { $ref: "#/components/schemas/Envelope" }
                    is_for_transaction: { type: boolean }
                    earlier: { $ref: "#/components/schemas/Statement" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [username, grant, kyc_response]
                    properties:
                      username: { $ref: "#/components/schemas/Username" }
                      grant: { $ref: "#/components/schemas/Statement" }
                      kyc_response: { $ref: "#/components/schemas/XmlOrNull" }
                      aliases: { type: array, items: { type: string } }

  /kyc/1/offer:
    post:
      summary: What the service is set up to do
      description: >-
        The pages show only what is offered. A service that offers `totp` alone, and no kinds, is
        not asked for the next three calls by them.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request: { $ref: "#/components/schemas/Done" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [factors, kinds, checks_pan, passkey_domain, is_upstream]
                    properties:
                      factors: { type: array, items: { enum: [totp, sms, email, passkey, key, token] } }
                      kinds: { type: array, items: { type: string } }
                      checks_pan: { type: boolean }
                      passkey_domain: { type: [string, "null"] }
                      is_upstream: { type: boolean }
                      resumes_logins: { type: boolean }

  /kyc/1/send-code:
    post:
      summary: Send a one-time code (eSign 3.3, 4.3.2)
      description: >-
        Answer alike whether or not the account exists. `login` has the PIN, for an upstream
        provider.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, purpose, by, login]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    purpose: { type: string }
                    by: { enum: [sms, email] }
                    login: { oneOf: [{ $ref: "#/components/schemas/Envelope" }, { type: "null" }] }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /kyc/1/errand:
    post:
      summary: Open or manage an account
      description: >-
        The nonce is from Initiate Authentication. Refuse a task that sends a code unless
        `sends_code`.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, errand, sends_code]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    errand: { $ref: "#/components/schemas/Envelope" }
                    sends_code: { type: boolean }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [reply]
                    properties:
                      reply: { $ref: "#/components/schemas/Base64" }

  /kyc/1/named:
    post:
      summary: Does a signerid name this account today?
      description: >-
        By its mobile number or PAN. In front of an upstream provider it is `not_offered`.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, signer]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    signer: { type: string }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { type: object, required: [is_named], properties: { is_named: { type: boolean } } }

  /kyc/1/tell:
    post:
      summary: Have a holder told what has happened to a key
      description: >-
        The reply is alike whether or not the account exists.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, news]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    news: { enum: [pin_changed, passkey_bound, passkey_unbound, locked, suspended, resumed, revoked, lost] }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /kyc/1/bank:
    post:
      summary: Bank eKYC (eSign 3.3, 4.2.2)
      description: >-
        Takes a BankKYC in UTF-8, and gives the BankKYCResp.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [xml]
                  properties:
                    xml: { $ref: "#/components/schemas/Base64" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [is_accepted, xml]
                    properties:
                      is_accepted: { type: boolean }
                      xml: { $ref: "#/components/schemas/Xml" }

  /ca/1/generate:
    post:
      summary: Generate Certificate (Remote 5.3)
      description: >-
        Check that the SAM attested the CSR's key for this username, and that the eKycResp is for
        the same username with the attestation's `grant` as its `respCode`. Take the subject from
        the eKycResp. Issue once for a key, and report the certificate as on hold until it is
        confirmed. It must name an OCSP responder or a CRL.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, kyc_response, csr, attestation]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    kyc_response: { $ref: "#/components/schemas/Xml" }
                    csr: { $ref: "#/components/schemas/Base64" }
                    attestation: { $ref: "#/components/schemas/Statement" }
                    validity_days: { type: integer, description: "The signer's choice, if any." }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [username, certificate]
                    properties:
                      username: { $ref: "#/components/schemas/Username" }
                      certificate: { $ref: "#/components/schemas/Base64" }

  /ca/1/validity:
    post:
      summary: The validities that a signer may choose (Remote 3.2.1)
      description: >-
        Refuse with `unavailable` while no certificate can be issued, and with `not_offered` if there
        is no choice.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request: { type: object, additionalProperties: false }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    required: [min_days, days, max_days]
                    properties:
                      min_days: { type: integer }
                      days: { type: integer }
                      max_days: { type: integer }

  /ca/1/confirm:
    post:
      summary: The signer accepted the certificate
      description: >-
        Verify the SAM's receipt, and lift the hold. It may be repeated. Refuse with
        `certificate_invalid` if the certificate is revoked for good.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [receipt]
                  properties:
                    receipt: { $ref: "#/components/schemas/Statement" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /ca/1/withdraw:
    post:
      summary: The signer declined the certificate
      description: >-
        Only the KMS says so. Leave a confirmed certificate as it is.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [certificate_id]
                  properties:
                    certificate_id: { $ref: "#/components/schemas/Hex32" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /ca/1/notify:
    post:
      summary: A key's standing has changed
      description: >-
        Verify the SAM's key notice, and publish it: good, on hold, or revoked for good. Ignore one
        whose `time` is not later than the last, unless it revokes. It may come more than once.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [notice]
                  properties:
                    notice: { $ref: "#/components/schemas/Statement" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /ca/1/revoked:
    post:
      summary: The operator's revocations
      description: >-
        Up to a hundred Certificate IDs. Those in `noted`, from the last reply, are not given again.
        Each of `revocations` is for the SAM, which then destroys the key.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [noted]
                  properties:
                    noted: { type: array, items: { $ref: "#/components/schemas/Hex32" } }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    required: [certificates]
                    properties:
                      certificates: { type: array, items: { $ref: "#/components/schemas/Hex32" } }
                      revocations: { type: array, items: { $ref: "#/components/schemas/CaRevocation" } }

  /sam/1/keys/revoked-by-ca:
    post:
      summary: The CA's operator has revoked a certificate
      description: >-
        Destroys its key, if a CA or an RA of the charter signed the statement. It may be repeated.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request: { $ref: "#/components/schemas/CaRevocation" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /sam/1/enrolment/initiate:
    post:
      summary: Initiate Enrolment (Remote 5.4)
      description: >-
        Spends the grant, and generates a key that lasts ten minutes unless it is enrolled. With
        `intent`, which the grant must approve, it is a one-time key.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, grant, algorithm]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    grant: { $ref: "#/components/schemas/Statement" }
                    algorithm: { $ref: "#/components/schemas/Algorithm" }
                    intent: { $ref: "#/components/schemas/Intent" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [key_id, nonce, csr, attestation, encryption_key]
                    properties:
                      key_id: { $ref: "#/components/schemas/Hex16" }
                      nonce: { $ref: "#/components/schemas/Hex32" }
                      csr: { $ref: "#/components/schemas/Base64" }
                      needs_passkey: { type: boolean }
                      attestation: { $ref: "#/components/schemas/Statement" }
                      encryption_key: { $ref: "#/components/schemas/Statement" }

  /sam/1/enrolment/complete:
    post:
      summary: Enrol Certificate (Remote 5.5)
      description: >-
        Needs the `txn` of the call that made the key.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, key_id, certificate, pin]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    key_id: { $ref: "#/components/schemas/Hex16" }
                    certificate: { $ref: "#/components/schemas/Base64" }
                    pin: { $ref: "#/components/schemas/Envelope" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Enrolled" }

  /sam/1/enrolment/abandon:
    post:
      summary: End an open enrolment
      description: >-
        It must have the enrolment's ceremony ID. After it, no acceptance can succeed.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, key_id]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    key_id: { $ref: "#/components/schemas/Hex16" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /sam/1/enrolment/receipt:
    post:
      summary: Repeat the reply to Enrol Certificate
      description: >-
        Refuses with `unknown_key` if the certificate was not enrolled.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, certificate_id]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    certificate_id: { $ref: "#/components/schemas/Hex32" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Enrolled" }

  /sam/1/signing/initiate:
    post:
      summary: Initiate Signing (Remote 5.6)
      description: >-
        Answers alike whether or not the certificate exists.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, certificate_id]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    certificate_id: { $ref: "#/components/schemas/Hex32" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Challenge" }

  /sam/1/signing/authenticate:
    post:
      summary: Authenticate user (Remote 5.7)
      description: >-
        Needs the `txn` of the call that gave the nonce. The grant is null at a trusted third party.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [intent, proof, grant]
                  properties:
                    intent: { $ref: "#/components/schemas/Intent" }
                    proof: { $ref: "#/components/schemas/Envelope" }
                    grant: { $ref: "#/components/schemas/StatementOrNull" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [username, certificate_id, session_token]
                    properties:
                      username: { $ref: "#/components/schemas/Username" }
                      certificate_id: { $ref: "#/components/schemas/Hex32" }
                      session_token: { $ref: "#/components/schemas/Hex32" }

  /sam/1/signing/perform:
    post:
      summary: Perform Signing (Remote 5.8)
      description: >-
        Spends the session token, whatever the outcome.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, certificate_id, session_token, documents]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    certificate_id: { $ref: "#/components/schemas/Hex32" }
                    session_token: { $ref: "#/components/schemas/Hex32" }
                    documents: { $ref: "#/components/schemas/ToSign" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [username, signatures, certificate]
                    properties:
                      username: { $ref: "#/components/schemas/Username" }
                      signatures: { $ref: "#/components/schemas/Signatures" }
                      certificate: { $ref: "#/components/schemas/Base64" }

  /sam/1/signing/once:
    post:
      summary: Sign with a one-time key (eSign 3.3, 3.1.1)
      description: >-
        Destroys the key, whatever the outcome.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [key_id, certificate, documents]
                  properties:
                    key_id: { $ref: "#/components/schemas/Hex16" }
                    certificate: { $ref: "#/components/schemas/Base64" }
                    documents: { $ref: "#/components/schemas/ToSign" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    additionalProperties: false
                    required: [username, signatures, certificate]
                    properties:
                      username: { $ref: "#/components/schemas/Username" }
                      signatures: { $ref: "#/components/schemas/Signatures" }
                      certificate: { $ref: "#/components/schemas/Base64" }

  /sam/1/signing/receipt:
    post:
      summary: The log's entry for a signing, with its proof
      description: Waits up to three seconds for a checkpoint that covers it.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [res_code]
                  properties:
                    res_code: { $ref: "#/components/schemas/Hex16" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Receipt" }

  /sam/1/signing/receipts:
    post:
      summary: What the SAM's database has of each signing of a transaction
      description: >-
        For a receipt that is not offered because an entry is archived. The caller takes the entry and the
        first ten hashes of its proof from the named object, and keeps the newest signing.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [res_code]
                  properties:
                    res_code: { $ref: "#/components/schemas/Hex16" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    required: [whole, archived]
                    properties:
                      whole: { type: array, items: { $ref: "#/components/schemas/Receipt" } }
                      archived:
                        type: array
                        items:
                          type: object
                          required: [object, index, proof, checkpoint]
                          properties:
                            object: { type: string }
                            index: { type: integer, minimum: 0 }
                            proof: { type: array, items: { $ref: "#/components/schemas/Base64" } }
                            checkpoint: { type: string }

  /sam/1/keys/manage:
    post:
      summary: Change or reset a key's PIN, or revoke it
      description: >-
        The nonce is from `/sam/1/signing/initiate`. The action is inside the envelope.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [username, certificate_id, grant, request]
                  properties:
                    username: { $ref: "#/components/schemas/Username" }
                    certificate_id: { $ref: "#/components/schemas/Hex32" }
                    grant: { $ref: "#/components/schemas/Statement" }
                    request: { $ref: "#/components/schemas/Envelope" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Statement" }

  /sam/1/keys/revoke-lost:
    post:
      summary: Revoke the certificate of a key that a restore has lost
      description: >-
        `request` is as for `/sam/1/keys/manage`. The CA checks that the certificate is the account's.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [request, certificate]
                  properties:
                    request: { type: object, required: [username, certificate_id, grant, request] }
                    certificate: { $ref: "#/components/schemas/Base64" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Statement" }

  /sam/1/restore:
    post:
      summary: When the SAM's database last went back
      description: >-
        Null if it never has. Keys that were enrolled after `since` may be lost.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply:
                    type: object
                    required: [restore]
                    properties:
                      restore: { type: [object, "null"], required: [time, since] }

  /sam/1/notices:
    post:
      summary: The key notices that wait for the CA
      description: >-
        The oldest hundred.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Notices" }

  /sam/1/notices/delivered:
    post:
      summary: The CA has this notice
      description: >-
        It stops waiting, unless it was refused, or a newer one about that certificate has replaced it.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request:
                  type: object
                  additionalProperties: false
                  required: [notice, was_refused]
                  properties:
                    was_refused: { type: boolean }
                    notice: { $ref: "#/components/schemas/Statement" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Done" }

  /audit/1/checkpoints:
    post:
      summary: The latest checkpoint of each node's log
      description: Every service answers it. A system that keeps no such log may answer 404.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              $ref: "#/components/schemas/Request"
              properties:
                request: { $ref: "#/components/schemas/Done" }
      responses:
        "403": { $ref: "#/components/responses/Rejected" }
        "200":
          description: The reply, or a refusal.
          content:
            application/json:
              schema:
                $ref: "#/components/schemas/Response"
                properties:
                  reply: { $ref: "#/components/schemas/Checkpoints" }

components:
  securitySchemes:
    tls: { type: mutualTLS, description: "TLS 1.3, with a pinned certificate at each end." }
    mac: { type: apiKey, in: header, name: muhar-mac }
  responses:
    Rejected:
      description: The MAC is wrong, or the message is stale, repeated or malformed.
      content:
        text/plain: {}
  schemas:
    Request:
      type: object
      additionalProperties: false
      required: [txn, ts, id, request]
      properties:
        txn: { $ref: "#/components/schemas/Hex16" }
        ts: { type: string, format: date-time }
        id: { $ref: "#/components/schemas/Hex32" }
        request: { type: object }
    Response:
      type: object
      additionalProperties: false
      required: [txn, ts, status]
      properties:
        txn: { $ref: "#/components/schemas/Hex16" }
        ts: { type: string, format: date-time }
        status: { enum: [ok, refused] }
        reply: { type: object }
        error: { $ref: "#/components/schemas/Refusal" }
      oneOf:
        - { required: [reply], properties: { status: { const: ok } } }
        - { required: [error], properties: { status: { const: refused } } }
    Refusal:
      type: object
      required: [code, message]
      properties:
        message: { type: string }
        code:
          enum: [not_authenticated, wrong_pin, locked, weak_pin, expired, unknown_key,
                 certificate_invalid, suspended, bad_request, bad_envelope, bad_grant,
                 bad_attestation, bad_certificate, not_approved, not_offered, tampered, unavailable,
                 wrong_passkey, passkey_needed]
    Challenge:
      type: object
      additionalProperties: false
      required: [username, nonce, encryption_key]
      properties:
        username: { $ref: "#/components/schemas/Username" }
        nonce: { $ref: "#/components/schemas/Hex32" }
        encryption_key: { $ref: "#/components/schemas/Statement" }
    Enrolled:
      type: object
      additionalProperties: false
      required: [username, certificate_id, receipt]
      properties:
        username: { $ref: "#/components/schemas/Username" }
        certificate_id: { $ref: "#/components/schemas/Hex32" }
        receipt: { $ref: "#/components/schemas/Statement" }
    Statement:
      type: object
      additionalProperties: false
      required: [body, signature]
      properties:
        body: { $ref: "#/components/schemas/Base64" }
        signature: { $ref: "#/components/schemas/Base64" }
    StatementOrNull:
      oneOf: [{ $ref: "#/components/schemas/Statement" }, { type: "null" }]
    Intent:
      type: object
      additionalProperties: false
      required: [username, certificate_id, asp, txn, res_code, documents]
      properties:
        username: { $ref: "#/components/schemas/Username" }
        certificate_id: { $ref: "#/components/schemas/Hex32" }
        asp: { $ref: "#/components/schemas/Name" }
        txn: { type: string, pattern: "^[^|]{1,200}$" }
        res_code: { $ref: "#/components/schemas/Hex16" }
        documents: { $ref: "#/components/schemas/Documents" }
    Documents:
      type: array
      minItems: 1
      maxItems: 5
      items:
        type: object
        required: [id, hash, signature_type]
        properties:
          id: { type: integer, minimum: 1, maximum: 5 }
          hash: { $ref: "#/components/schemas/Hex32" }
          signature_type: { enum: [raw, pkcs7, pkcs7pdf, pkcs7complete] }
    ToSign:
      type: array
      items:
        type: object
        required: [hash]
        properties:
          hash: { $ref: "#/components/schemas/Hex32" }
          signed_attributes:
            description: The DER SET, or null for a raw signature.
            oneOf: [{ $ref: "#/components/schemas/Base64" }, { type: "null" }]
    Receipt:
      type: object
      required: [entry, index, proof, checkpoint]
      properties:
        entry: { type: string }
        index: { type: integer, minimum: 0 }
        proof: { type: array, items: { $ref: "#/components/schemas/Base64" } }
        checkpoint: { type: string }
    Checkpoints:
      type: object
      required: [logs]
      properties:
        logs:
          type: array
          items:
            type: object
            required: [log, key, checkpoint]
            properties:
              log: { type: string }
              key: { type: string }
              checkpoint: { type: string }
    Notices:
      type: object
      required: [hosting, notices]
      properties:
        hosting: { enum: [ca, ttp] }
        notices: { type: array, items: { $ref: "#/components/schemas/Statement" } }
    Signatures: { type: array, items: { $ref: "#/components/schemas/Base64" } }
    CaRevocation:
      type: object
      additionalProperties: false
      required: [username, revocation]
      properties:
        username: { $ref: "#/components/schemas/Username" }
        revocation: { $ref: "#/components/schemas/Statement" }
    Done: { type: object, additionalProperties: false }
    Algorithm: { enum: [p256, rsa2048, rsa3072] }
    Username: { type: string, pattern: "^[a-z0-9._-]{3,64}$" }
    Name: { type: string, pattern: "^[A-Za-z0-9._:-]{1,50}$" }
    Hex16: { type: string, pattern: "^[0-9a-f]{32}$" }
    Hex32: { type: string, pattern: "^[0-9a-f]{64}$" }
    Base64: { type: string, pattern: "^[A-Za-z0-9+/]+={0,2}$" }
    Envelope: { type: string, minLength: 800, pattern: "^A[A-Za-z0-9+/]+={0,2}$" }
    Xml: { type: string, contentMediaType: application/xml }
    XmlOrNull: { type: [string, "null"], contentMediaType: application/xml }
