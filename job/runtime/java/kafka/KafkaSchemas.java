package oncewatch;

import java.io.ByteArrayInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.io.Serializable;
import java.net.HttpURLConnection;
import java.net.URI;
import java.net.URLEncoder;
import java.nio.charset.StandardCharsets;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.cert.Certificate;
import java.security.cert.CertificateFactory;
import java.util.ArrayList;
import java.util.Collection;
import java.util.HashMap;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.net.ssl.HttpsURLConnection;
import javax.net.ssl.SSLContext;
import javax.net.ssl.SSLSocketFactory;
import javax.net.ssl.TrustManagerFactory;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;

/** Asks a Schema Registry for schemas by their ids. With an empty URL it knows none. */
public class KafkaSchemas implements Serializable {
    private static final long serialVersionUID = 1L;
    private static final int TIMEOUT_MS = 3000;
    private static final int MAX_KNOWN = 10000;
    private static final Integer NO_SUCH_SCHEMA = Integer.valueOf(40403);
    private static final ObjectMapper JSON = new ObjectMapper();

    private final String url;
    private final String authorization;
    private final String ca;
    private transient Map known;

    /** The header's value and the CA's certificates may each be empty. */
    public KafkaSchemas(String url, String authorization, String ca) {
        this.url = url;
        this.authorization = authorization;
        this.ca = ca;
    }

    /**
     * Returns for each id the registry's answers: for what the schema refers to, and last for the
     * schema itself. There are none if the registry says that it has no such schema.
     */
    Map lookUp(Collection ids) throws IOException {
        if (known == null || known.size() > MAX_KNOWN) {
            known = new HashMap();
        }
        Map found = new HashMap();
        for (Object id : url.isEmpty() ? new ArrayList() : ids) {
            List answers = (List) known.get(id);
            if (answers == null) {
                answers = new ArrayList();
                collect("schemas/ids/" + id, answers, new HashSet());
            }
            if (!answers.isEmpty()) {
                known.put(id, answers);
            }
            found.put(id, answers);
        }
        return found;
    }

    private void collect(String path, List answers, Set asked) throws IOException {
        Map answer = asked.add(path) ? get(path) : null;
        if (answer == null) {
            return;
        }
        Object references = answer.get("references");
        for (Object each : references instanceof List ? (List) references : new ArrayList()) {
            Map reference = (Map) each;
            String subject = URLEncoder.encode(String.valueOf(reference.get("subject")), "UTF-8");
            String version = "/versions/" + reference.get("version");
            collect("subjects/" + subject.replace("+", "%20") + version, answers, asked);
        }
        answers.add(answer);
    }

    /** Any other 404 may come from a wrong URL, which must not have every message rejected. */
    private Map get(String path) throws IOException {
        HttpURLConnection request =
                (HttpURLConnection) URI.create(url + "/" + path).toURL().openConnection();
        request.setConnectTimeout(TIMEOUT_MS);
        request.setReadTimeout(TIMEOUT_MS);
        request.setRequestProperty("Accept", "application/vnd.schemaregistry.v1+json, */*");
        if (!authorization.isEmpty()) {
            request.setRequestProperty("Authorization", authorization);
        }
        if (!ca.isEmpty() && request instanceof HttpsURLConnection) {
            ((HttpsURLConnection) request).setSSLSocketFactory(trusting(ca));
        }
        int status = request.getResponseCode();
        Map answer = parsed(status < 400 ? request.getInputStream() : request.getErrorStream());
        if (status == 404 && NO_SUCH_SCHEMA.equals(answer.get("error_code"))) {
            return null;
        }
        if (status != 200 || !(answer.get("schema") instanceof String)) {
            throw new IOException("status " + status + " and no schema, for " + path);
        }
        return answer;
    }

    private static Map parsed(InputStream body) {
        try {
            Object value = body == null ? null : JSON.readValue(body, Object.class);
            return value instanceof Map ? (Map) value : new HashMap();
        } catch (IOException notJson) {
            return new HashMap();
        }
    }

    private static SSLSocketFactory trusting(String pem) throws IOException {
        try {
            KeyStore store = KeyStore.getInstance(KeyStore.getDefaultType());
            store.load((KeyStore.LoadStoreParameter) null);
            InputStream in = new ByteArrayInputStream(pem.getBytes(StandardCharsets.UTF_8));
            for (Object each : CertificateFactory.getInstance("X.509").generateCertificates(in)) {
                store.setCertificateEntry("ca-" + store.size(), (Certificate) each);
            }
            TrustManagerFactory trust = TrustManagerFactory.getInstance("PKIX");
            trust.init(store);
            SSLContext context = SSLContext.getInstance("TLS");
            context.init(null, trust.getTrustManagers(), null);
            return context.getSocketFactory();
        } catch (GeneralSecurityException error) {
            throw new IOException("its CA cannot be used: " + error.getMessage());
        }
    }
}
